"""Iterators of large items, of which only a few are held at a time."""

import collections
import concurrent.futures
import contextlib
from collections.abc import Generator, Iterator
from typing import TypeVar

T = TypeVar("T")


def copies(items: Iterator[T], count: int) -> list[Iterator[T]]:
    """Like `itertools.tee`, which would keep up to 57 tiles that every copy has passed."""
    queues = [collections.deque[T]() for _ in range(count)]

    def copy(own: collections.deque[T]) -> Iterator[T]:
        while True:
            if not own:
                if (item := next(items, None)) is None:
                    return
                for queue in queues:
                    queue.append(item)
            yield own.popleft()

    return list(map(copy, queues))


@contextlib.contextmanager
def in_a_thread(items: Generator[T], ahead: int) -> Iterator[Iterator[T]]:
    """Runs a generator some items ahead of its consumer, who gets its errors too."""

    def submit() -> concurrent.futures.Future[T | None]:
        return thread.submit(next, items, None)

    def results() -> Iterator[T]:
        while (item := pending.popleft().result()) is not None:
            pending.append(submit())
            yield item

    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        pending = collections.deque(submit() for _ in range(ahead))
        try:
            yield results()
        finally:
            for future in list(pending):
                future.cancel()
            thread.submit(items.close)  # GDAL's settings must be undone by the thread that made them.

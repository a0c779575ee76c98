"""Saves and uploads, one after the other, while the devices go on."""

import collections
import concurrent.futures
from collections.abc import Callable


class Background:
    """Once a task has failed, no later one runs, so that nothing is built on half a save."""

    def __init__(self) -> None:
        self._thread = concurrent.futures.ThreadPoolExecutor(1, "cdjax-saving")
        self._tasks: collections.deque[concurrent.futures.Future] = collections.deque()
        self.failure: Exception | None = None

    def start(self, work: Callable[[], None]) -> None:
        def attempt() -> None:
            try:
                if self.failure is None:
                    work()
            except Exception as error:
                self.failure = error

        self._tasks.append(self._thread.submit(attempt))

    def finish(self) -> None:
        """Waits for all tasks, and raises what one of them raised."""
        while self._tasks:
            self._tasks.popleft().result()
        if self.failure:
            raise self.failure

    def close(self) -> None:
        self._thread.shutdown()

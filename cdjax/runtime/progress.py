"""Shows messages and progress on stderr: a live bar on a terminal, and plain lines elsewhere."""

import contextlib
import datetime
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import rich.progress
from rich.console import Console

from cdjax.runtime.errors import Finding, worded

T = TypeVar("T")

_SECONDS_BETWEEN_LINES = 15


class _Stderr:
    """Drops what cannot be written. A terminal that has gone away must not end a run."""

    @property
    def _stream(self) -> Any:
        return getattr(sys.stderr, "rich_proxied_file", sys.stderr)  # A live bar stands in for the real one.

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> None:
        with contextlib.suppress(OSError, ValueError, AttributeError):
            self._stream.write(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except (ValueError, AttributeError):
            pass
        except OSError:
            discard(self._stream)


_console = Console(file=cast(IO[str], _Stderr()), markup=False, highlight=False, emoji=False)


def discard(stream: IO[str]) -> None:
    """Sends a broken stream to nowhere, or Python would fail to flush it at exit."""
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def say(*messages: str | Finding) -> None:
    for each in messages:
        is_warning = isinstance(each, Finding) and each.severity == "warning"
        text = str(each) if isinstance(each, Finding) else worded(each)
        _console.print(f"Warning: {text}" if is_warning else text, soft_wrap=True)


def say_on_any_host(message: str) -> None:
    print(message, file=_console.file, flush=True)


def set_quiet(quiet: bool) -> None:
    _console.quiet = quiet


@contextlib.contextmanager
def waiting(message: str) -> Iterator[None]:
    """Shows a spinner during work whose length is unknown."""
    if _console.is_interactive:
        with _console.status(message):
            yield
    else:
        say(f"{message} ...")
        yield


@contextlib.contextmanager
def bar(title: str, total: int, done: int = 0) -> Iterator[Callable[[int, str], None]]:
    """Yields `show(done, note)`, which reports the progress and the time left."""
    started = printed = time.monotonic()
    note = rich.progress.TextColumn("{task.description}", markup=False)
    columns = rich.progress.TextColumn(title), rich.progress.BarColumn(), note
    live = rich.progress.Progress(*columns, console=_console, transient=True)
    task = live.add_task("", total=total, completed=done)

    def show(now_done: int, note: str) -> None:
        nonlocal printed
        now = time.monotonic()
        left = (now - started) / max(now_done - done, 1) * max(total - now_done, 0)
        status = f"{now_done}/{total}  {datetime.timedelta(seconds=round(left))} left  {note}".rstrip()
        live.update(task, completed=now_done, description=status)
        if not _console.is_interactive and now - printed >= _SECONDS_BETWEEN_LINES:
            say(f"{title} {status}")
            printed = now

    with live if _console.is_interactive else contextlib.nullcontext():
        yield show


def track(items: Iterable[T], title: str, total: int) -> Iterator[T]:
    with bar(title, total) as show:
        for done, item in enumerate(items, 1):
            yield item
            show(done, "")

"""Handles SIGTERM, SIGHUP and Ctrl-C: as an exception, as a request to a loop, or later."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

from cdjax.runtime.errors import Interrupted


def stops() -> list[signal.Signals]:
    """Lists the signals that ask a process to stop. Windows has no SIGHUP."""
    return [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def stop_requests() -> Iterator[list[int]]:
    """Yields a list that gains each signal's number. A second Ctrl-C stops at once."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    with _handled_by(note):
        yield received


def raising() -> contextlib.AbstractContextManager:
    """Makes each of the signals raise `Interrupted`, so that whatever is half-written is cleaned up."""

    def stop(number: int, frame: object) -> None:
        raise Interrupted("interrupted.", number)

    return _handled_by(stop)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Holds the signals back until the block has ended."""
    received: list[int] = []
    try:
        with _handled_by(lambda number, frame: received.append(number)):
            yield
    finally:
        for number in received:
            signal.raise_signal(number)


@contextlib.contextmanager
def _handled_by(handler: Callable[[int, object], None]) -> Iterator[None]:
    is_main_thread = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as restore:
        for each in stops() if is_main_thread else ():
            if each.name != "SIGHUP" or signal.getsignal(each) is not signal.SIG_IGN:  # nohup means to go on.
                restore.callback(signal.signal, each, signal.signal(each, handler))
        yield


def stopped(number: int, saved_step: int) -> Interrupted:
    name = signal.Signals(number).name
    return Interrupted(
        f"Stopped by {name} and saved step {saved_step}. Run the same command to resume.", number
    )

"""Turns SIGTERM, SIGHUP and Ctrl-C into a request that the loop answers between steps."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from cdjax.errors import Interrupted


@contextlib.contextmanager
def stop_requests() -> Iterator[list[int]]:
    """Yields a list that gains each signal's number. A second Ctrl-C stops at once."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    handled = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # Under nohup, the run is meant to go on.
        handled.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        handled = []
    previous = {number: signal.signal(number, note) for number in handled}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def stopped(number: int, saved_step: int) -> Interrupted:
    name = signal.Signals(number).name
    return Interrupted(
        f"Stopped by {name} and saved step {saved_step}. Run the same command to resume.", number
    )

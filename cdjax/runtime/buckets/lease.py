"""Lets one job at a time write to a folder in a bucket.

Each job that takes the folder creates the next numbered object, which only one can, and keeps rewriting it.
A successor waits until that has stopped for a while, so no two machines' clocks need agree.
"""

import contextlib
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from cdjax.runtime import progress
from cdjax.runtime.buckets.bucket import Bucket
from cdjax.runtime.errors import UserError, require

FOLDER = ".lease"
SECONDS_BETWEEN_RENEWALS = 5.0
_RENEWALS_TRUSTED, _RENEWALS_AWAITED = 3, 8


class Lease:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket, self._guard = bucket, threading.Lock()
        self._number, self._renewed = 0, -float("inf")

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._take()
        leaving = threading.Event()

        def keep() -> None:
            while not leaving.wait(SECONDS_BETWEEN_RENEWALS):
                with contextlib.suppress(UserError):  # `require_held` reports it before the next write.
                    self._renew()

        keeper = threading.Thread(target=keep, daemon=True)
        keeper.start()
        try:
            yield
        finally:
            leaving.set()
            keeper.join()
            with contextlib.suppress(UserError):  # The next job then has to wait.
                self._bucket.write(_name(self._number), _note(released=True))

    def require_held(self) -> None:
        """Raises if another job has taken over. It asks the bucket only after a lapse in the renewals."""
        if time.time() - self._renewed > _RENEWALS_TRUSTED * SECONDS_BETWEEN_RENEWALS:
            self._renew()

    def _latest(self) -> int:
        names = (name.rpartition("/")[2] for name in self._bucket.listing(FOLDER))
        return max((int(name) for name in names if name.isdigit()), default=0)

    def _take(self) -> None:
        if latest := self._latest():
            self._outwait(_name(latest))
        self._number, self._renewed = latest + 1, time.time()
        require(self._bucket.create(_name(self._number), _note()), self._busy("Another job"))

    def _outwait(self, name: str) -> None:
        note = self._bucket.read(name)
        holder = json.loads(note)
        is_visible = (holder["host"], holder.get("namespace")) == (socket.gethostname(), _namespace() or "")
        if holder["released"] or (is_visible and not psutil.pid_exists(holder["process"])):
            return
        with progress.waiting(f"Making sure that the last job, on {holder['host']}, has ended"):
            for _ in range(2 * _RENEWALS_AWAITED):
                time.sleep(SECONDS_BETWEEN_RENEWALS / 2)
                if json.loads(now := self._bucket.read(name))["released"]:
                    return
                require(now == note, self._busy(f"A job on {holder['host']}"))

    def _renew(self) -> None:
        with self._guard:
            started = time.time()
            self._bucket.write(_name(self._number), _note())
            require(
                self._latest() == self._number,
                f"Another job has taken over {self._bucket.address} while this one was out of touch, "
                "so this one stops. Let the other finish.",
            )
            self._renewed = started

    def _busy(self, who: str) -> str:
        return f"{who} is training in {self._bucket.address}. Wait for it, or choose another --workdir."


def _name(number: int) -> str:
    return f"{FOLDER}/{number}"


def _note(released: bool = False) -> bytes:
    holder = {"host": socket.gethostname(), "process": os.getpid(), "released": released}
    return json.dumps(holder | {"namespace": _namespace(), "renewal": secrets.token_hex(8)}).encode()


def _namespace() -> str | None:
    """Names the scope within which process ids are unique. Containers may share a host's name."""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    return None

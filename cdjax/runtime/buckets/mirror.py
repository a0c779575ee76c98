"""Keeps a workdir in a bucket, as the copy of a local folder that one job at a time may write to."""

import contextlib
import itertools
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
from cdjax.runtime.buckets.bucket import Bucket, side_by_side
from cdjax.runtime.errors import UserError, require

_WHOLE = "commit_success.txt"
"""This file marks a whole checkpoint. A bucket cannot rename folders, so it is sent last."""
_LEASES = ".lease"
SECONDS_BETWEEN_RENEWALS = 5.0
_RENEWALS_TRUSTED, _RENEWALS_AWAITED = 3, 8


class Mirror:
    def __init__(self, address: str, folder: Path) -> None:
        self._bucket, self._folder = Bucket(address), folder
        self.lease = Lease(self._bucket)
        self._sent: dict[str, tuple[int, int] | None] = {}
        """This maps each file in the bucket to the size and time that it had here."""

    def pull(self) -> None:
        stored = {name: each for name, each in self._bucket.listing().items() if not name.startswith(_LEASES)}
        whole = [name for name in stored if (marker := _marker(name)) is None or marker in stored]
        side_by_side(lambda name: self._bucket.download(name, stored[name], self._folder / name), whole)
        self._sent = dict.fromkeys(stored) | self._stamps()

    def push(self) -> None:
        """Brings the bucket up to date. A file that vouches for others is sent last, and deleted first."""
        stamps = self._stamps()

        def rank(name: str) -> tuple[bool, bool, bool]:
            return name != "config.json", name == "results.json", name == _marker(name)

        def send(name: str) -> None:
            self.lease.require_held()
            self._bucket.write(name, (self._folder / name).read_bytes())

        def delete(name: str) -> None:
            self.lease.require_held()
            self._bucket.delete(name)

        changed = [name for name in stamps if self._sent.get(name) != stamps[name]]
        for _, names in itertools.groupby(sorted(changed, key=rank), rank):
            side_by_side(send, list(names))
        gone = self._sent.keys() - stamps.keys()
        for _, names in itertools.groupby(sorted(gone, key=rank, reverse=True), rank):
            side_by_side(delete, list(names))
        self._sent = dict(stamps)

    def _stamps(self) -> dict[str, tuple[int, int]]:
        stamps = {}
        for path in self._folder.rglob("*"):
            if path.is_file() and path.name != ".lock":
                status = path.stat()
                stamps[path.relative_to(self._folder).as_posix()] = status.st_size, status.st_mtime_ns
        return stamps


def _marker(name: str) -> str | None:
    """Returns the file that marks this file's checkpoint as whole, or None outside a checkpoint."""
    folder, *inside = name.split("/")
    is_checkpoint = folder == "checkpoints" and len(inside) > 1 and inside[0].isdigit()
    return f"{folder}/{inside[0]}/{_WHOLE}" if is_checkpoint else None


class Lease:
    """Each job that takes the folder creates the next numbered object, which only one can, and rewrites it.

    A successor waits until the rewriting has stopped for a while, so no two machines' clocks need agree.
    """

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
        names = (name.rpartition("/")[2] for name in self._bucket.listing(_LEASES))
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
    return f"{_LEASES}/{number}"


def _note(released: bool = False) -> bytes:
    holder = {"host": socket.gethostname(), "process": os.getpid(), "released": released}
    return json.dumps(holder | {"namespace": _namespace(), "renewal": secrets.token_hex(8)}).encode()


def _namespace() -> str | None:
    """Names the scope within which process ids are unique. Containers may share a host's name."""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    return None

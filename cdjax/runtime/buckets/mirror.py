"""Keeps a workdir in a bucket, as the copy of a local folder."""

import itertools
from pathlib import Path

from cdjax.runtime.buckets import lease
from cdjax.runtime.buckets.bucket import Bucket, side_by_side

_WHOLE = "commit_success.txt"
"""This file marks a whole checkpoint. A bucket cannot rename folders, so it is sent last."""


class Mirror:
    def __init__(self, address: str, folder: Path) -> None:
        self._bucket, self._folder = Bucket(address), folder
        self.lease = lease.Lease(self._bucket)
        self._sent: dict[str, tuple[int, int] | None] = {}
        """This maps each file in the bucket to the size and time that it had here."""

    def pull(self) -> None:
        stored = {
            name: each for name, each in self._bucket.listing().items() if not name.startswith(lease.FOLDER)
        }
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
        files = {
            path: path.stat() for path in self._folder.rglob("*") if path.is_file() and path.name != ".lock"
        }
        return {
            path.relative_to(self._folder).as_posix(): (status.st_size, status.st_mtime_ns)
            for path, status in files.items()
        }


def _marker(name: str) -> str | None:
    """Returns the file that marks this file's checkpoint as whole, or None outside a checkpoint."""
    folder, *inside = name.split("/")
    is_checkpoint = folder == "checkpoints" and len(inside) > 1 and inside[0].isdigit()
    return f"{folder}/{inside[0]}/{_WHOLE}" if is_checkpoint else None

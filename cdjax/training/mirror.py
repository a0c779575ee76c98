"""Keeps a workdir in a bucket, as the copy of a local folder."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path

from etils import epath

from cdjax.errors import UserError

_WHOLE = "commit_success.txt"
"""Marks a checkpoint's folder. A bucket cannot rename folders, so this file is sent after the others."""


class Mirror:
    def __init__(self, address: str, folder: Path) -> None:
        self._address, self._folder = address, folder
        self._sent: dict[str, tuple[int, int] | None] = {}
        """What the bucket holds, and the size and time that each file had here."""

    def pull(self) -> None:
        with self._explaining("read"):
            remote = epath.Path(self._address)
            prefix = str(remote).partition("://")[2]
            names = [
                f"{str(parent).partition(prefix)[2]}/{name}".lstrip("/")
                for parent, _, files in remote.walk()
                for name in files
            ]
            for name in names:
                if (marker := _marker(name)) is None or marker in names:
                    (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
                    _copy(remote / name, self._folder / name)
        self._sent = dict.fromkeys(names) | self._stamps()

    def push(self) -> None:
        """A file that vouches for others is sent after them, and deleted before them."""
        stamps = self._stamps()

        def rank(name: str) -> tuple[bool, bool]:
            return name == "results.json", name == _marker(name)

        with self._explaining("write"):
            remote = epath.Path(self._address)
            for name in sorted(stamps, key=rank):
                if self._sent.get(name) != stamps[name]:
                    _copy(self._folder / name, remote / name)
            for name in sorted(self._sent.keys() - stamps.keys(), key=rank, reverse=True):
                (remote / name).unlink(missing_ok=True)
        self._sent = dict(stamps)

    def _stamps(self) -> dict[str, tuple[int, int]]:
        files = {
            path: path.stat() for path in self._folder.rglob("*") if path.is_file() and path.name != ".lock"
        }
        return {
            path.relative_to(self._folder).as_posix(): (status.st_size, status.st_mtime_ns)
            for path, status in files.items()
        }

    @contextlib.contextmanager
    def _explaining(self, action: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Each remote file system has errors of its own.
            raise UserError(
                f"Cannot {action} {self._address}: {error}. Check the address and your access to it."
            ) from error


def _marker(name: str) -> str | None:
    """The file without which this one belongs to half a checkpoint."""
    folder, *inside = name.split("/")
    is_checkpoint = folder == "checkpoints" and len(inside) > 1 and inside[0].isdigit()
    return f"{folder}/{inside[0]}/{_WHOLE}" if is_checkpoint else None


def _copy(source: Path | epath.Path, target: Path | epath.Path) -> None:
    with source.open("rb") as reader, target.open("wb") as writer:
        shutil.copyfileobj(reader, writer)

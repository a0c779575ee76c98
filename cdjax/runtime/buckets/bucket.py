"""Accesses a folder in a bucket. A fault that outlasts the retries is an error, never a missing file."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import fsspec

from cdjax.runtime.errors import UserError, first_line

_CHUNK = 32 * 2**20

# It logs a traceback with each error that it then raises.
logging.getLogger("gcsfs").setLevel(logging.CRITICAL)


def is_remote(address: object) -> bool:
    return "://" in str(address)


class Stored(NamedTuple):
    size: int
    version: str
    """This changes whenever the object is written."""


class Bucket:
    def __init__(self, address: str) -> None:
        self.address = address.rstrip("/")
        with self._explaining("open"):
            self._files, self._root = fsspec.url_to_fs(self.address, use_listings_cache=False)

    def listing(self, folder: str = "") -> dict[str, Stored]:
        """Lists every file at any depth, by its relative path. It avoids `walk`, which hides failures."""
        with self._explaining("list"):
            found = self._files.find(f"{self._root}/{folder}".rstrip("/"), detail=True)
        files = {
            path.removeprefix(f"{self._root}/"): Stored(
                each["size"], str(each.get("generation") or each.get("ETag"))
            )
            for path, each in found.items()
            if path.startswith(f"{self._root}/") and each["type"] == "file"
        }
        # A console's "Create folder" makes an empty object whose name ends in a slash.
        return {name: each for name, each in files.items() if not {"", ".."} & set(name.split("/"))}

    def read(self, name: str) -> bytes:
        with self._explaining("read"):
            return self._files.cat_file(f"{self._root}/{name}")

    def download(self, name: str, stored: Stored, path: Path) -> None:
        """Copies a file to `path`, which appears only when whole. A copy that broke off is resumed."""
        partial = path.with_name(f".{path.name}.{stored.version.strip(chr(34))}.part")
        with self._explaining("copy from"):
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("ab") as file:
                for start in range(file.tell(), stored.size, _CHUNK):
                    end = min(start + _CHUNK, stored.size)
                    file.write(self._files.cat_file(f"{self._root}/{name}", start, end))
            if partial.stat().st_size != stored.size:
                partial.unlink()
                raise OSError(f"{name} changed while it was read")
            partial.replace(path)

    def write(self, name: str, content: bytes) -> None:
        with self._explaining("write"):
            self._files.pipe_file(f"{self._root}/{name}", content)

    def create(self, name: str, content: bytes) -> bool:
        """Creates an object, and returns whether this call did. Of several that try at once, one does."""
        with self._explaining("write"):
            try:
                self._files.pipe_file(f"{self._root}/{name}", content, mode="create")
            except FileExistsError:  # Perhaps by an attempt of ours whose answer was lost.
                return self.read(name) == content
        return True

    def delete(self, name: str) -> None:
        with self._explaining("write"), contextlib.suppress(FileNotFoundError):
            self._files.rm_file(f"{self._root}/{name}")

    @contextlib.contextmanager
    def _explaining(self, action: str) -> Iterator[None]:
        try:
            yield
        except UserError:
            raise
        except Exception as error:  # Each remote file system has errors of its own.
            cause = "not found" if isinstance(error, FileNotFoundError) else first_line(error)
            raise UserError(
                f"Cannot {action} {self.address}: {cause}. Check the address and your access to it."
            ) from error

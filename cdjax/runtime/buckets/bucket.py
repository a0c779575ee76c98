"""Accesses a folder in a bucket. A fault that outlasts the retries is an error, never a missing file."""

import concurrent.futures
import contextlib
import hashlib
import logging
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import filelock
import fsspec

from cdjax.runtime import progress
from cdjax.runtime.errors import UserError, first_line
from cdjax.runtime.files import cache_folder

_CHUNK, _AT_ONCE = 32 * 2**20, 8
_SHARE_OF_FREE_SPACE = 0.8

# It logs a traceback with each error that it then raises.
logging.getLogger("gcsfs").setLevel(logging.CRITICAL)


def is_remote(address: object) -> bool:
    return "://" in str(address)


def side_by_side(work: Callable[[str], None], names: list[str], title: str = "") -> None:
    """Works on several files at once, since requests mostly wait. With a title, it shows its progress."""
    with concurrent.futures.ThreadPoolExecutor(_AT_ONCE) as pool:
        done = pool.map(work, names)
        list(progress.track(done, title, len(names)) if title else done)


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
        files = {}
        for path, each in found.items():
            name = path.removeprefix(f"{self._root}/")
            # A console's "Create folder" makes an empty object whose name ends in a slash.
            if name != path and each["type"] == "file" and not {"", ".."} & set(name.split("/")):
                files[name] = Stored(each["size"], str(each.get("generation") or each.get("ETag")))
        return files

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

    def local_copy(self, files: dict[str, Stored]) -> Path | None:
        """Copies often-read files into the cache. Returns their folder, or None if they do not fit."""
        key = hashlib.sha256(repr((self.address, sorted(files.items()))).encode()).hexdigest()[:16]
        folder = cache_folder() / "buckets" / key
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(folder / ".lock"):  # Tasks on one machine make one copy.
                missing = [name for name in files if not (folder / name).exists()]
                needed = sum(files[name].size for name in missing)
                if needed > _SHARE_OF_FREE_SPACE * shutil.disk_usage(folder).free:
                    return None
                title = f"Copying {self.address}, files"
                side_by_side(lambda name: self.download(name, files[name], folder / name), missing, title)
        except OSError:  # A read-only home only costs time.
            return None
        return folder

    def write(self, name: str, content: bytes) -> None:
        with self._explaining("write"):
            self._files.pipe_file(f"{self._root}/{name}", content)

    def create(self, name: str, content: bytes) -> bool:
        """Creates an object, and returns whether this call did. Of several that try at once, one does."""
        with self._explaining("write"), contextlib.suppress(FileExistsError):
            self._files.pipe_file(f"{self._root}/{name}", content, mode="create")
            return True
        return self.read(name) == content  # It may exist by an attempt of ours whose answer was lost.

    def delete(self, name: str) -> None:
        with self._explaining("write"), contextlib.suppress(FileNotFoundError):
            self._files.rm_file(f"{self._root}/{name}")

    @contextlib.contextmanager
    def _explaining(self, action: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Each remote file system has errors of its own.
            cause = "not found" if isinstance(error, FileNotFoundError) else first_line(error)
            remedy = "Check the address and your access to it."
            raise UserError(f"Cannot {action} {self.address}: {cause}. {remedy}") from error

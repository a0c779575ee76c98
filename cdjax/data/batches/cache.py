"""Keeps decoded pairs for one run: the first in memory, and the others in memory-mapped files."""

import contextlib
import functools
import hashlib
import mmap
import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import filelock

T = TypeVar("T")

_MEMORY_BYTES = 256 * 2**20
_OPEN_FILES = 96
"""Each mapped file holds a descriptor, and macOS gives a process 256."""
_PREFIX, _ALIGNMENT = "cdjax-decoded-", 64


class DecodedCache:
    """Decodes each pair once. A crop of a mapped file then reads only its own rows.

    Data workers share the files, which lie in the temporary folder and take at most half of its free space.
    Nothing is evicted, since under shuffled epochs that would gain nothing.
    """

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}
        self._room = _MEMORY_BYTES
        # A lock that is free was left by a run that was killed.
        for path in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*/lock"):
            with contextlib.suppress(OSError), filelock.FileLock(path, timeout=0):  # A timeout is an OSError.
                shutil.rmtree(path.parent)
        self._folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
        self._reserve = shutil.disk_usage(self._folder).free // 2
        lock = filelock.FileLock(self._folder / "lock", thread_local=False)
        lock.acquire()
        weakref.finalize(self, _remove, self._folder, lock)

    def get(self, key: Hashable, decode: Callable[[], T]) -> T:
        if key in self._kept:
            return self._kept[key]
        path = self._folder / hashlib.sha256(ascii(key).encode()).hexdigest()
        with contextlib.suppress(OSError):
            return _mapped(path)
        value, arrays = decode(), list[pickle.PickleBuffer]()
        outline = pickle.dumps(value, 5, buffer_callback=arrays.append)
        size = len(outline) + sum(array.raw().nbytes for array in arrays)
        if size <= self._room:
            self._kept[key], self._room = value, self._room - size
        else:
            with contextlib.suppress(OSError):  # A full disk only costs time.
                if shutil.disk_usage(self._folder).free - size > self._reserve:
                    _write(path, outline, arrays)
        return value


def _write(path: Path, outline: bytes, arrays: list[pickle.PickleBuffer]) -> None:
    """Writes the arrays' bytes, then a pickle of their places and the outline, then that pickle's offset."""
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        places = []
        for array in arrays:
            places.append((file.tell(), file.write(array.raw())))
            file.write(bytes(-file.tell() % _ALIGNMENT))
        file.write(pickle.dumps((outline, places)) + file.tell().to_bytes(8))
    Path(file.name).replace(path)


@functools.lru_cache(maxsize=_OPEN_FILES)
def _mapped(path: Path) -> Any:
    with path.open("rb", buffering=0) as file:
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    outline, places = pickle.loads(content[int.from_bytes(content[-8:]) :])
    return pickle.loads(outline, buffers=[content[start : start + size] for start, size in places])


def _remove(folder: Path, lock: filelock.BaseFileLock) -> None:
    _mapped.cache_clear()
    lock.release()
    shutil.rmtree(folder, ignore_errors=True)

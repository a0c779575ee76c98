"""Keeps on disk what this version of cdjax has found out about files."""

import contextlib
import functools
import hashlib
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import diskcache

from cdjax.runtime.files import cache_folder
from cdjax.version import __version__

T = TypeVar("T")

_REVISION = 4
"""Raise it when reading, or what is kept of it, changes within a version."""


def remembered(title: str, stamp: str, compute: Callable[[], T]) -> T:
    """Returns what `compute` gave for that title and stamp, and calls it only if that is not known."""
    key = hashlib.sha256(ascii((__version__, _REVISION, title, stamp)).encode()).digest()
    # A cache that is read-only, locked or damaged only costs time.
    optional = contextlib.suppress(KeyError, OSError, sqlite3.Error, diskcache.Timeout)
    with optional:
        return _opened(cache_folder())[key]
    value = compute()
    with optional:
        _opened(cache_folder())[key] = value
    return value


@functools.lru_cache(maxsize=1)
def _opened(folder: Path) -> diskcache.Cache | dict:
    try:
        return diskcache.Cache(folder / "checked", timeout=1)
    except (OSError, sqlite3.Error, diskcache.Timeout):
        return {}

"""Caches on disk what this version of cdjax has computed from files."""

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

_REVISION = 9
"""Raise it when what is read, or the classes that are cached, change within one version of cdjax."""


def remembered(title: str, stamp: str, compute: Callable[[], T]) -> T:
    """Returns the value cached under that title and stamp, or else computes and caches it."""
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

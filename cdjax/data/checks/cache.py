"""Computes something of many pairs side by side, and keeps it on disk until their files change."""

import concurrent.futures
import contextlib
import copy
import hashlib
import itertools
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import diskcache

from cdjax import progress
from cdjax.cores import usable_cores
from cdjax.errors import UserError
from cdjax.files import cache_folder
from cdjax.imagery.pairs import Pair
from cdjax.version import __version__

T = TypeVar("T")

_CHUNK = 256
_REVISION = 3
"""Raise it when reading, or what is kept of it, changes."""


def cached_map(title: str, compute: Callable[[Pair], T], pairs: Sequence[Pair]) -> Iterator[T | UserError]:
    """`compute` of each pair, or its error. In chunks, so that memory stays flat."""
    optional = contextlib.suppress(KeyError, OSError, sqlite3.Error, diskcache.Timeout)
    cache = {}
    with optional:  # A cache that is read-only, locked or damaged only costs time.
        cache = diskcache.Cache(cache_folder() / "checked", timeout=1)

    def result(pair: Pair) -> T | UserError:
        try:
            key = hashlib.sha256(ascii((__version__, _REVISION, title, pair.stamp())).encode()).digest()
            with optional:
                return cache[key]
            value = compute(pair)
        except UserError as error:
            return copy.copy(error)  # Without its traceback, which holds on to the pixels.
        with optional:
            cache[key] = value
        return value

    with concurrent.futures.ThreadPoolExecutor(min(usable_cores(), 16)) as pool:
        chunks = (pool.map(result, pairs[start : start + _CHUNK]) for start in range(0, len(pairs), _CHUNK))
        yield from progress.track(itertools.chain.from_iterable(chunks), title, len(pairs))

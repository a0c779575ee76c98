"""Computes something of many pairs side by side, and remembers it until their files change."""

import concurrent.futures
import contextlib
import functools
import hashlib
import json
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from cdjax import progress
from cdjax.cores import usable_cores
from cdjax.errors import UserError
from cdjax.files import cache_folder
from cdjax.imagery.pairs import Pair
from cdjax.version import __version__

_CHUNK = 256
_REVISION = 2
"""Raise it when reading, or what is remembered of it, changes."""


def remembered(title: str, compute: Callable[[Pair], Any], pairs: Sequence[Pair]) -> Iterator[Any]:
    """`compute` of each pair as JSON values, or its error. In chunks, so that memory stays flat."""

    def attempt(function: Callable[[Pair], str], pair: Pair) -> str | UserError:
        try:
            return function(pair)
        except UserError as error:
            return type(error)(str(error))  # Without its traceback, which holds on to the pixels.

    def key(pair: Pair) -> str:
        return hashlib.sha256(
            f"{__version__} {_REVISION} {title} {pair.stamp()}".encode(errors="replace")
        ).hexdigest()

    def computed(pair: Pair) -> str:
        return json.dumps(compute(pair))

    def results(cache: _Cache, pool: concurrent.futures.Executor) -> Iterator[Any]:
        for start in range(0, len(pairs), _CHUNK):
            chunk = pairs[start : start + _CHUNK]
            keys = [attempt(key, pair) for pair in chunk]
            known = [each if isinstance(each, UserError) else cache.get(each) for each in keys]
            missing = [pair for pair, found in zip(chunk, known, strict=True) if found is None]
            fresh, new = pool.map(functools.partial(attempt, computed), missing), []
            for its_key, found in zip(keys, known, strict=True):
                if found is None and isinstance(found := next(fresh), str):
                    new.append((its_key, found))
                yield json.loads(found) if isinstance(found, str) else found
            cache.put(new)

    with (
        contextlib.closing(_Cache()) as cache,
        concurrent.futures.ThreadPoolExecutor(min(usable_cores(), 16)) as pool,
    ):
        yield from progress.track(results(cache, pool), title, len(pairs))


class _Cache:
    """A cache that is read-only, locked or damaged only costs time."""

    def __init__(self) -> None:
        try:
            cache_folder().mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(cache_folder() / "checked.sqlite")
            self._database.execute("create table if not exists facts (key text primary key, value text)")
        except (OSError, sqlite3.Error):
            self._database = sqlite3.connect(":memory:")

    def get(self, key: str) -> str | None:
        with contextlib.suppress(sqlite3.Error):
            for (value,) in self._database.execute("select value from facts where key = ?", (key,)):
                return value
        return None

    def put(self, rows: list[tuple[Any, str]]) -> None:
        with contextlib.suppress(sqlite3.Error), self._database:
            self._database.executemany("replace into facts values (?, ?)", rows)

    def close(self) -> None:
        self._database.close()

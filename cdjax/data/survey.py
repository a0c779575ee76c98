"""Reads every pixel of a pair once, and remembers what it found until the files change."""

import concurrent.futures
import contextlib
import functools
import hashlib
import json
import os
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cdjax import progress
from cdjax.data.bands import Moments, measure
from cdjax.data.masks import count_values
from cdjax.data.pairs import Image, Outline, Pair, Window, both_valid
from cdjax.errors import UserError
from cdjax.files import cache_folder
from cdjax.version import __version__

_PIECE = 1024
_CHUNK = 256


class DateFacts(NamedTuple):
    bands: int
    dtype: str
    has_transparency: bool
    """Whether the last band is truly alpha. GDAL gives that tag to near infrared in a fourth band too."""
    digest: str | None
    """Of the pixels. None for a blank image, which is no sign of a duplicate."""
    moments: Moments


class Facts(NamedTuple):
    outline: Outline
    dates: list[DateFacts]
    values: dict[str, int]
    """How often each value occurs in the label, where it is known and the images are valid."""


def outlines(pairs: Sequence[Pair]) -> Iterator[Outline | UserError]:
    """From the headers alone."""
    for found in _remembered(
        "Measuring", lambda pair: pair.outline(), [pair.without_label() for pair in pairs]
    ):
        yield found if isinstance(found, UserError) else Outline(*found)


def survey(pairs: Sequence[Pair]) -> Iterator[Facts | UserError]:
    for found in _remembered("Checking", _examine, pairs):
        if isinstance(found, UserError):
            yield found
        else:
            outline, dates, values = found
            dates = [DateFacts(*date) for date in dates]
            yield Facts(
                Outline(*outline), [date._replace(moments=Moments(*date.moments)) for date in dates], values
            )


def _examine(pair: Pair) -> Facts:
    outline = pair.outline()
    whole = pair.window or Window(0, 0, outline.height, outline.width)
    pieces = whole.tiles(_PIECE, merge_remainder=True)
    tallies, values = [_DateTally(outline.has_alpha) for _ in range(2)], Counter[str]()
    for piece in pieces:
        before, after, valid, mask = (pair if len(pieces) == 1 else pair.cut(piece)).read()
        for tally, image in zip(tallies, (before, after), strict=True):
            tally.add(image, measure(image, valid))
        if mask:
            values.update(count_values(mask.values, both_valid(mask.known, valid)))
    return Facts(
        outline._replace(height=whole.height, width=whole.width), [each.facts() for each in tallies], values
    )


class _DateTally:
    def __init__(self, has_alpha: bool) -> None:
        self.digest, self.has_transparency = hashlib.sha1(usedforsecurity=False), has_alpha
        self.moments: Moments | None = None

    def add(self, image: Image, moments: Moments) -> None:
        self.bands, self.dtype = image.shape[-1], image.dtype.name
        self.digest.update(np.ascontiguousarray(image).data)
        self.moments = self.moments.merge(moments) if self.moments else moments
        if self.has_transparency:
            alpha = image[..., -1]
            self.has_transparency = (
                self.bands in (2, 4) and np.isin(alpha, (0, 255, 65535)).mean().item() > 0.9
            )

    def facts(self) -> DateFacts:
        assert self.moments
        is_blank = np.greater_equal(self.moments.low, self.moments.high).all()
        digest = None if is_blank else self.digest.hexdigest()[:20]
        return DateFacts(self.bands, self.dtype, self.has_transparency, digest, self.moments)


def _remembered(title: str, compute: Callable[[Pair], Any], pairs: Sequence[Pair]) -> Iterator[Any]:
    """`compute` of each pair as JSON values, or its error. In chunks, so that memory stays flat."""

    def attempt(function: Callable[[Pair], str], pair: Pair) -> str | UserError:
        try:
            return function(pair)
        except UserError as error:
            return type(error)(str(error))  # Without its traceback, which holds on to the pixels.

    def key(pair: Pair) -> str:
        return hashlib.sha256(f"{__version__} {title} {pair.stamp()}".encode(errors="replace")).hexdigest()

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
        concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, 16)) as pool,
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

"""Reads every pixel of a pair once, in threads, and keeps the facts on disk until its files change."""

import concurrent.futures
import copy
import dataclasses
import functools
import hashlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from cdjax.imagery import Header, Moments, Pair, Raw, Window, both_valid, count_values, measure, remembered
from cdjax.runtime import Finding, UserError, progress, usable_cores

P = TypeVar("P", bound=Pair)
T = TypeVar("T")

_PIECE = 1024
_CHUNK = 256


class DateFacts(NamedTuple):
    bands: int
    dtype: str
    has_transparency: bool
    digest: str | None
    """Hashes the pixels. A blank image has none, since its copies are no sign of a repeat."""
    moments: Moments


class Facts(NamedTuple):
    header: Header
    dates: list[DateFacts]
    values: dict[str, int]
    """Counts how often each value occurs in the label, where it is known and the images are valid."""
    notes: list[Finding]


def headers(pairs: Sequence[Pair]) -> Iterator[Header | UserError]:
    return cached_map("Measuring", lambda pair: pair.header(), [pair.without_label() for pair in pairs])


def survey(pairs: Sequence[Pair]) -> Iterator[Facts | UserError]:
    return cached_map("Checking", _facts, pairs)


def whole_scenes(pairs: Iterable[P]) -> dict[str, P]:
    """Returns the scenes that the pairs were cut from, by name and without labels."""
    return {pair.scene: dataclasses.replace(pair, window=None, labeled=False) for pair in pairs}


def read_pieces(pair: Pair, whole: Window) -> Iterator[Raw]:
    return (pair.cut(piece).read() for piece in whole.tiles(_PIECE, merge_remainder=True))


def _facts(pair: Pair) -> Facts:
    header = pair.header()
    whole = pair.window or Window(0, 0, header.height, header.width)
    tallies = [(hashlib.sha1(usedforsecurity=False), list[Moments]()) for _ in range(2)]
    values, notes, dates = Counter[str](), list[Finding](), []
    for raw in read_pieces(pair, whole):
        notes += [note for note in raw.notes if note not in notes]
        for image, (digest, moments) in zip(raw[:2], tallies, strict=True):
            digest.update(np.ascontiguousarray(image).data)
            moments.append(measure(image, raw.valid))
        if raw.mask:
            values.update(count_values(raw.mask.values, both_valid(raw.mask.known, raw.valid)))
    for image, (digest, moments), has_alpha in zip(raw[:2], tallies, header.has_alpha, strict=True):
        total = functools.reduce(Moments.merge, moments)
        content = None if np.greater_equal(total.low, total.high).all() else digest.hexdigest()[:20]
        dates.append(DateFacts(image.shape[-1], image.dtype.name, has_alpha, content, total))
    return Facts(header._replace(height=whole.height, width=whole.width), dates, values, notes)


def cached_map(
    title: str, compute: Callable[[P], T], pairs: Sequence[P], key: str = ""
) -> Iterator[T | UserError]:
    """Yields `compute` of each pair, or its error. `key` tells apart functions of one title."""

    def result(pair: P) -> T | UserError:
        try:
            return remembered(title, pair.stamp() + key, lambda: compute(pair))
        except UserError as error:
            return copy.copy(error)  # Without its traceback, which holds on to the pixels.

    with concurrent.futures.ThreadPoolExecutor(min(usable_cores(), 16)) as pool:
        # In chunks, so that memory stays flat.
        chunks = (pool.map(result, pairs[start : start + _CHUNK]) for start in range(0, len(pairs), _CHUNK))
        yield from progress.track(itertools.chain.from_iterable(chunks), title, len(pairs))

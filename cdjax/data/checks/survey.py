"""Reads every pixel of a pair once, for the facts by which it is judged."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cdjax.data.checks.cache import cached_map
from cdjax.imagery.bands import Moments, measure
from cdjax.imagery.masks import count_values
from cdjax.imagery.pairs import Header, Image, Pair, Window, both_valid
from cdjax.runtime.errors import UserError
from cdjax.runtime.findings import Finding

_PIECE = 1024


class DateFacts(NamedTuple):
    bands: int
    dtype: str
    has_transparency: bool
    digest: str | None
    """Of the pixels. None for a blank image, which is no sign of a duplicate."""
    moments: Moments


class Facts(NamedTuple):
    header: Header
    dates: list[DateFacts]
    values: dict[str, int]
    """How often each value occurs in the label, where it is known and the images are valid."""
    notes: list[Finding]


def headers(pairs: Sequence[Pair]) -> Iterator[Header | UserError]:
    """From the headers alone."""
    return cached_map("Measuring", lambda pair: pair.header(), [pair.without_label() for pair in pairs])


def survey(pairs: Sequence[Pair]) -> Iterator[Facts | UserError]:
    return cached_map("Checking", _examine, pairs)


def _examine(pair: Pair) -> Facts:
    header = pair.header()
    whole = pair.window or Window(0, 0, header.height, header.width)
    pieces = whole.tiles(_PIECE, merge_remainder=True)
    tallies, values = list(map(_DateTally, header.has_alpha)), Counter[str]()
    notes: list[Finding] = []
    for piece in pieces:
        before, after, valid, mask, its_notes = (pair if len(pieces) == 1 else pair.cut(piece)).read()
        notes += [note for note in its_notes if note not in notes]
        for tally, image in zip(tallies, (before, after), strict=True):
            tally.add(image, measure(image, valid))
        if mask:
            values.update(count_values(mask.values, both_valid(mask.known, valid)))
    return Facts(
        header._replace(height=whole.height, width=whole.width),
        [each.facts() for each in tallies],
        values,
        notes,
    )


class _DateTally:
    def __init__(self, has_alpha: bool) -> None:
        self.digest, self.has_transparency = hashlib.sha1(usedforsecurity=False), has_alpha
        self.moments: Moments | None = None

    def add(self, image: Image, moments: Moments) -> None:
        self.bands, self.dtype = image.shape[-1], image.dtype.name
        self.digest.update(np.ascontiguousarray(image).data)
        self.moments = self.moments.merge(moments) if self.moments else moments

    def facts(self) -> DateFacts:
        assert self.moments
        is_blank = np.greater_equal(self.moments.low, self.moments.high).all()
        digest = None if is_blank else self.digest.hexdigest()[:20]
        return DateFacts(self.bands, self.dtype, self.has_transparency, digest, self.moments)

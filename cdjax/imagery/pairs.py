"""Defines a pair of dates, the windows that are read from it, and the arrays that reading returns."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Num, UInt8

from cdjax.imagery.labels.values import IGNORED, UNCHANGED
from cdjax.imagery.metadata import Metadata
from cdjax.runtime import Finding, UserError

Image = Num[np.ndarray, "height width bands"]
Label = UInt8[np.ndarray, "height width"]
"""A pixel is `UNCHANGED`, `IGNORED`, or else `CHANGED` or the number of its class, counted from 1."""
Valid = Bool[np.ndarray, "height width"] | None
"""A mask of valid pixels is True where there is data. None means that every pixel has data."""


class DifferentSizes(UserError):
    """The files of a pair cannot be laid on each other."""


class Window(NamedTuple):
    top: int
    left: int
    height: int
    width: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)

    def overlaps(self, other: "Window") -> bool:
        axes = zip(self.slices, other.slices, strict=True)
        return all(one.start < its.stop and its.start < one.stop for one, its in axes)

    def intersection(self, other: "Window") -> "Window":
        """Returns the part that both share. They must overlap."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom = min(self.top + self.height, other.top + other.height)
        return Window(top, left, bottom - top, min(self.left + self.width, other.left + other.width) - left)

    def relative_to(self, other: "Window") -> "Window":
        return self._replace(top=self.top - other.top, left=self.left - other.left)

    def grown(self, margin: int) -> "Window":
        top, left, height, width = self
        return Window(top - margin, left - margin, height + 2 * margin, width + 2 * margin)

    def without(self, other: "Window") -> list["Window"]:
        """Returns up to four windows that cover what `other` leaves of this one."""
        if not self.overlaps(other):
            return [self]
        (rows, columns), (its_rows, its_columns) = self.slices, other.slices
        top, bottom = max(rows.start, its_rows.start), min(rows.stop, its_rows.stop)
        parts = (
            Window(self.top, self.left, top - self.top, self.width),
            Window(top, self.left, bottom - top, other.left - self.left),
            Window(top, its_columns.stop, bottom - top, columns.stop - its_columns.stop),
            Window(bottom, self.left, rows.stop - bottom, self.width),
        )
        return [part for part in parts if part.height > 0 and part.width > 0]

    def spread(self, size: int, most: int) -> list["Window"]:
        """Returns up to `most` x `most` windows of `size` or less, evenly spaced from edge to edge."""

        def spans(start: int, length: int) -> list[tuple[int, int]]:
            count, side = min(-(-length // size), most), min(size, length)
            return [(start + each, side) for each in np.linspace(0, length - side, count, dtype=int).tolist()]

        return self._divided(spans)

    def tiles(self, size: int, merge_remainder: bool = False) -> list["Window"]:
        """Cuts it into tiles. The remainder makes short tiles or, with `merge_remainder`, long ones."""

        def spans(start: int, length: int) -> list[tuple[int, int]]:
            offsets = range(0, max(length - size + 1, 1) if merge_remainder else length, size)
            return [(start + each, length - each if each == offsets[-1] else size) for each in offsets]

        return self._divided(spans)

    def even_tiles(self, size: int) -> list["Window"]:
        """Cuts it into tiles of nearly equal size, as near to `size` as a whole number of them allows."""

        def spans(start: int, length: int) -> list[tuple[int, int]]:
            edges = np.linspace(start, start + length, max(round(length / size), 1) + 1).round().astype(int)
            return [(first, last - first) for first, last in itertools.pairwise(edges.tolist())]

        return self._divided(spans)

    def _divided(self, spans: Callable[[int, int], list[tuple[int, int]]]) -> list["Window"]:
        """Returns windows row by row. `spans` divides an axis's start and length into those of its parts."""
        rows, columns = spans(self.top, self.height), spans(self.left, self.width)
        return [Window(top, left, height, width) for top, height in rows for left, width in columns]


class Mask(NamedTuple):
    """A mask holds a label file's values, which an `Encoding` has yet to turn into a `Label`."""

    values: np.ndarray
    known: Valid = None


class Raw(NamedTuple):
    """A raw pair lies on the earlier date's grid, with all its bands and its mask not yet decoded."""

    before: Image
    after: Image
    valid: Valid
    mask: Mask | None
    notes: tuple[Finding, ...] = ()
    """The notes say what reading assumed or changed."""


class Pixels(NamedTuple):
    before: Image
    after: Image
    label: Label
    """In an unlabelled pair it is `UNCHANGED` wherever the images have data."""


class Header(NamedTuple):
    """A header holds what is known of a pair without reading its pixels."""

    height: int
    width: int
    has_alpha: tuple[bool, bool] = (False, False)
    warped: bool = False
    """It is True if the later date is resampled onto the earlier one's grid."""


@dataclasses.dataclass(frozen=True, slots=True, kw_only=True)
class Pair:
    """A pair is two dates and perhaps a label. Subclasses read it from files, arrays or records."""

    scene: str
    labeled: bool
    """If it is False, the label is never opened."""
    window: Window | None = None
    """The pair is this part of the scene. None means all of it."""

    @property
    def name(self) -> str:
        return f"{self.scene}@{self.window.top},{self.window.left}" if self.window else self.scene

    def without_label(self) -> Self:
        return dataclasses.replace(self, labeled=False)

    def cut(self, window: Window) -> Self:
        return dataclasses.replace(self, window=window)

    def header(self) -> Header:
        raise NotImplementedError

    def describe(self) -> Metadata | None:
        """Returns the bands and units in which `read` gives both dates, if they are known."""
        return None

    def scene_notes(self) -> list[Finding]:
        """Refuses dates that do not belong together, and says what is corrected in the whole scene."""
        return []

    def read(self) -> Raw:
        raise NotImplementedError

    def stamp(self) -> str:
        """Returns a cache key, which changes whenever the result of `read` may change."""
        raise NotImplementedError


def both_valid(one: Valid, other: Valid) -> Valid:
    return other if one is None else one if other is None else one & other


def is_marked(label: np.ndarray) -> np.ndarray:
    """Returns where a label has change, or any class."""
    return (label != UNCHANGED) & (label != IGNORED)

"""A pair on disk, and a pair in memory."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Num, UInt8

from cdjax.imagery.metadata import Metadata
from cdjax.runtime.errors import UserError
from cdjax.runtime.findings import Finding

UNCHANGED, CHANGED, IGNORED = 0, 1, 255

Image = Num[np.ndarray, "height width bands"]
Label = UInt8[np.ndarray, "height width"]
"""With classes of change, their numbers from 1 stand in place of `CHANGED`."""
Valid = Bool[np.ndarray, "height width"] | None
"""Where there is data. None means everywhere."""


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
        return all(
            one.start < its.stop and its.start < one.stop
            for one, its in zip(self.slices, other.slices, strict=True)
        )

    def intersection(self, other: "Window") -> "Window":
        """Returns the part that it shares with a window that it overlaps."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom = min(self.top + self.height, other.top + other.height)
        return Window(top, left, bottom - top, min(self.left + self.width, other.left + other.width) - left)

    def relative_to(self, other: "Window") -> "Window":
        return self._replace(top=self.top - other.top, left=self.left - other.left)

    def grown(self, margin: int) -> "Window":
        return Window(
            self.top - margin, self.left - margin, self.height + 2 * margin, self.width + 2 * margin
        )

    def without(self, other: "Window") -> list["Window"]:
        """Up to four windows that cover the rest of it."""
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
        """Up to `most` x `most` windows of that size or less, from edge to edge."""

        def spans(start: int, length: int) -> list[tuple[int, int]]:
            count, side = min(-(-length // size), most), min(size, length)
            return [
                (start + offset, side) for offset in np.linspace(0, length - side, count, dtype=int).tolist()
            ]

        rows, columns = spans(self.top, self.height), spans(self.left, self.width)
        return [Window(top, left, height, width) for top, height in rows for left, width in columns]

    def tiles(self, size: int, merge_remainder: bool = False) -> list["Window"]:
        """Tiles that cover each pixel once. The last ones are short, or else take in what is left over."""

        def spans(start: int, length: int) -> list[tuple[int, int]]:
            offsets = range(0, max(length - size + 1, 1) if merge_remainder else length, size)
            return [(start + each, length - each if each == offsets[-1] else size) for each in offsets]

        return [
            Window(top, left, height, width)
            for top, height in spans(self.top, self.height)
            for left, width in spans(self.left, self.width)
        ]


class Mask(NamedTuple):
    """A label file's content, before anything is known of what its values mean."""

    values: np.ndarray
    known: Valid = None


class Raw(NamedTuple):
    """A pair as its files have it, on the earlier date's grid."""

    before: Image
    after: Image
    valid: Valid
    mask: Mask | None
    notes: tuple[Finding, ...] = ()
    """What reading assumed or changed."""


class Pixels(NamedTuple):
    before: Image
    after: Image
    label: Label
    """For an unlabelled pair, `UNCHANGED` wherever the images are valid."""


class Header(NamedTuple):
    """A pair's size and transparency, which can be told without reading its pixels."""

    height: int
    width: int
    has_alpha: tuple[bool, bool] = (False, False)
    warped: bool = False
    """Whether the later date is resampled onto the earlier one's grid."""


@dataclasses.dataclass(frozen=True, slots=True, kw_only=True)
class Pair:
    """Two dates and perhaps a label, in files or in prepared records."""

    scene: str
    labeled: bool
    """Unless this holds, the label is never opened."""
    window: Window | None = None
    """The part of the scene that is meant. None means all of it."""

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
        """The bands and units in which `read` gives both dates, where they are known."""
        return None

    def scene_notes(self) -> list[Finding]:
        """Refuses dates that do not belong together, and says what is corrected in the whole scene."""
        return []

    def read(self) -> Raw:
        raise NotImplementedError

    def stamp(self) -> str:
        """Text that changes whenever what `read` returns may have."""
        raise NotImplementedError


def both_valid(one: Valid, other: Valid) -> Valid:
    return other if one is None else one if other is None else one & other


def is_marked(label: np.ndarray) -> np.ndarray:
    """Where a label has change, or any of its classes."""
    return (label != UNCHANGED) & (label != IGNORED)

"""Defines the options that say how a pair's dates and labels are read."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

from cdjax.imagery.labels.classes import BINARY, Classes
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.readers.polygons import Layer
from cdjax.runtime import Finding, UserError, require, unknown

DOUBTS = (
    *("swapped_dates", "levels_differ", "offset", "amplitude", "colors_disagree"),
    *("class_column", "doubtful_label", "many_dates", "by_products", "unused_label", "two_worksheets"),
    *("odd_values", "mostly_change", "repeats"),
)
"""A finding with one of these codes refuses its pair or data set, unless the user accepts that code."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadKeys:
    """These options mean the same as keys of `data`, flags of `predict` and keywords of a `Detector`."""

    nodata: float | None = None
    """A value that marks pixels without data, where the files have no tag for it."""
    keep_clouds: bool = False
    """Also uses what a product marks as cloud or its shadow."""
    keep_collars: bool = False
    """Takes an untagged collar of one value for ground, and not for nodata."""
    before_scale: float | None = None
    """Multiplies the earlier date's values. Both dates' scale tags are then ignored."""
    after_scale: float | None = None
    """Multiplies the later date's values. Both dates' scale tags are then ignored."""
    before_offset: float = 0.0
    """Is added to the earlier date's values, before any scale."""
    after_offset: float = 0.0
    """Is added to the later date's values, before any scale."""
    align: bool | None = None
    """Moves the later date onto the earlier. None removes only a clear shift, and true any that is found."""
    accept: str = ""
    """Goes on despite the doubts that a refusal names, as in "levels_differ,swapped_dates", or "all"."""

    def uncorrected(self) -> Self:
        """Returns a copy that keeps collars, and removes a shift only if `align` is True."""
        return dataclasses.replace(self, align=bool(self.align), keep_collars=True)


@dataclasses.dataclass(frozen=True)
class ReadOptions(ReadKeys):
    """Adds the options that come from a model or a data set, or that must first be parsed."""

    bands: tuple[int, ...] = ()
    """These bands of the earlier date are used, so the later date may lack the others."""
    pixel_size: float | None = None
    """The model was trained on pixels of this many metres."""
    resample: bool | None = None
    """None resamples pixels whose size is far from `pixel_size`, True always does, and False never."""
    like: Metadata | None = None
    """The dates are converted to these bands and units, which are those of a data set's first pair."""
    aoi: Layer | None = None
    """Pixels outside these polygons are nodata."""
    standardize: bool = False

    def __post_init__(self) -> None:
        for scale in (self.before_scale, self.after_scale):
            if scale is not None:
                require(0 < scale < math.inf, f"A date's scale is {scale}. Give a factor above 0.")
        for offset in (self.before_offset, self.after_offset):
            require(math.isfinite(offset), "A date's offset is no number. Give one.")
        for code in self.accept.replace(",", " ").split():
            if code not in (*DOUBTS, "all"):
                raise unknown("doubt to accept", code, (*DOUBTS, "all"))

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the entries of `values` that name a field of this class."""
        return {field.name: values[field.name] for field in dataclasses.fields(cls) if field.name in values}

    def accepts(self, code: str) -> bool:
        return bool({code, "all"} & set(self.accept.replace(",", " ").split()))

    def judged(self, notes: Sequence[Finding], name: str) -> list[Finding]:
        """Returns the notes to show, or refuses the pair `name` for an error or doubt not accepted."""
        for code, cause, remedy, _, severity in notes:
            if severity == "error" and (code == "decibels" or not self.accepts(code)):
                raise UserError(f"In {name}: {cause} {remedy}", code)
            if code in DOUBTS and severity == "warning" and not self.accepts(code):
                anyway = f"To go on as it is, say --accept={code}."
                raise UserError(f"In {name}: {cause} {remedy} {anyway}", code)
        return [note for note in notes if note.severity != "error"]


@dataclasses.dataclass(frozen=True)
class LabelOptions:
    """These options say how labels are read. Each is explained as a key of `data`."""

    where: str = ""
    mask_nodata: str = "ignored"
    labels_on: str = "after"
    classes: Classes = BINARY
    class_field: str = ""

    def __post_init__(self) -> None:
        for key, choices in (("mask_nodata", ("ignored", "unchanged")), ("labels_on", ("before", "after"))):
            if getattr(self, key) not in choices:
                raise unknown(f"data.{key}", getattr(self, key), choices)
        if self.where:
            require("=" in self.where, f"data.where is '{self.where}'. Give COLUMN=VALUE,VALUE.")

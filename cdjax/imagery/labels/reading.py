"""Reads a pair's label files onto the earlier date's grid."""

import functools
import re
from pathlib import Path
from typing import NamedTuple, TypeAlias

import cv2
import numpy as np
import rasterio.features
import shapely

from cdjax.imagery.labels.burning import burn
from cdjax.imagery.labels.classes import BINARY
from cdjax.imagery.options import LabelOptions
from cdjax.imagery.pairs import DifferentSizes, Image, Mask, Valid, Window, both_valid
from cdjax.imagery.readers import plain, polygons
from cdjax.imagery.readers.image_file import ImageFile
from cdjax.imagery.readers.images import open_image
from cdjax.imagery.readers.remapping import remap
from cdjax.imagery.readers.text import read_lines
from cdjax.imagery.reconciling.alignment import Shift
from cdjax.runtime.errors import Finding, require


class ClassMaps(NamedTuple):
    """Some data sets have a map of classes for each date, in place of a mask of change."""

    before: Path
    after: Path

    def __str__(self) -> str:
        return f"{self.before} and {self.after.parent.name}/{self.after.name}"


Source: TypeAlias = Path | polygons.Layer | ClassMaps | shapely.Geometry
"""A label comes from one of these. A geometry is in the earlier date's pixels."""


def read_labels(
    label: Source,
    unchanged: Source | None,
    inspected: Source | None,
    onto: ImageFile,
    window: Window,
    options: LabelOptions,
    shift: Shift | None,
    notes: list[Finding],
) -> Mask:
    """Returns the window's mask, and adds what it assumes to `notes`. The later date moves by `shift`."""

    def read(window: Window) -> tuple[Image, Valid]:
        source = functools.partial(_read_source, onto=onto, window=window, notes=notes)
        values, known = source(label, options=options)
        if options.mask_nodata == "unchanged" and known is not None:
            values, known = np.where(known[..., None], values, 0), None
        if unchanged:
            known = both_valid(known, _marked(values) | _marked(source(unchanged)[0]))
        if inspected:
            areas, covered = source(inspected)
            known = both_valid(both_valid(known, covered), _marked(areas))
        return values, known

    if shift and shift.largest and options.labels_on == "after":
        remedy = "If they were drawn on the earlier, set data.labels_on=before."
        notes.append(Finding("labels_moved", "The labels move with the later date.", remedy))
        return Mask(*remap(read, onto.grid, shift.locate, window, cv2.INTER_NEAREST))
    return Mask(*read(window))


def _read_source(
    source: Source, onto: ImageFile, window: Window, notes: list[Finding], options: LabelOptions | None = None
) -> tuple[Image, Valid]:
    classes = options.classes if options else BINARY
    if isinstance(source, ClassMaps):
        require(
            not classes, f"data.classes needs one mask a pair, and {source} are two. Name one as data.label."
        )
        (earlier, known), (later, also_known) = (_read_source(each, onto, window, notes) for each in source)
        rule = "the two maps of classes differ, or where neither is white if both are white elsewhere"
        notes.append(Finding("class_maps", f"Change is where {rule}."))
        return _change_of_classes(earlier, later)[..., None].astype(np.uint8), both_valid(known, also_known)
    if isinstance(source, shapely.Geometry):
        corner = rasterio.Affine.translation(window.left, window.top)
        return rasterio.features.rasterize([source], window[2:], transform=corner)[..., None], None
    if isinstance(source, polygons.Layer):
        burnt, known, warnings = burn(source, onto, window, options)
        notes += warnings
        return burnt[..., None], known
    by_number = bool(classes) and not any(value[0] == "#" for each in classes for value in each.values)
    try:
        with open_image(source, onto) as (mask, _):
            values, known = mask.read_numbers(window) if by_number else mask.read_mask(window)
    except DifferentSizes:
        if (turned := plain.turned_like(source, onto, by_number)) is None:
            raise
        cause = "A mask fits only the stored orientation of its image, so it is turned as that is."
        notes.append(Finding("mask_turned", cause))
        values, known = turned[window.slices], None
    require(values.shape[-1] in (1, 3), f"{source} has {values.shape[-1]} bands. A mask has one, or is RGB.")
    if source.parent.name == "SegmentationClass" and (background := _background_of_cvat(source.parents[1])):
        is_black, is_background = ((values == color).all(-1, keepdims=True) for color in (0, background))
        values = np.where(is_background, 0, np.where(is_black, background, values)).astype(np.uint8)
    return values, known


def _background_of_cvat(export: Path) -> list[int] | None:
    """Returns the background's colour from a CVAT export's labelmap.txt, unless it is black."""
    lines = read_lines(path) if (path := export / "labelmap.txt").exists() else []
    found = re.search(r"^background:(\d+),(\d+),(\d+):", "\n".join(lines), re.MULTILINE)
    return color if found and any(color := [int(level) for level in found.groups()]) else None


def _change_of_classes(earlier: Image, later: Image) -> np.ndarray:
    # SECOND leaves what has not changed white at both dates, and may give a rebuilt place the same class.
    white, later_white = ((each == 255).all(-1) & (each.shape[-1] == 3) for each in (earlier, later))
    return ~white if white.any() and (white == later_white).all() else (earlier != later).any(-1)


def _marked(values: Image) -> np.ndarray:
    return (values != 0).any(-1)

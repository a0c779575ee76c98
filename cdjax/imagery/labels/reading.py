"""Reads a pair's labels onto the earlier date's grid: masks, maps of classes, and polygons."""

import functools
import re
from pathlib import Path
from typing import NamedTuple, TypeAlias

import cv2
import numpy as np
import rasterio.features
import shapely
from rasterio import Affine

from cdjax.imagery.labels.classes import BINARY, Classes, canonical
from cdjax.imagery.options import LabelOptions
from cdjax.imagery.pairs import DifferentSizes, Image, Mask, Valid, Window, both_valid
from cdjax.imagery.readers import plain
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.image_file import ImageFile
from cdjax.imagery.readers.images import open_image
from cdjax.imagery.readers.polygons import DRAWING, Layer, modified, read_drawing, read_features, texts
from cdjax.imagery.readers.remapping import remap
from cdjax.imagery.readers.reprojection import Extent, Shapes
from cdjax.imagery.readers.text import read_lines
from cdjax.imagery.reconciling.alignment import Shift
from cdjax.runtime import Finding, UserError, name_some, require, unknown, warning

_CLASS_COLUMN = re.compile("class|type|change|label|categ|status|code|damage", re.IGNORECASE)
_BOOKKEEPING = re.compile(
    "source|author|user|edit|creat|annotator|analyst|date|year|time|note|comment|descr|confid|score|tile|scene"
    "|image|file|path|layer|site|district|region|county|area|leng|perim|pixels|(^|_)(f?id|by)$"
    "|altitude|tessellate|extrude|visib|order|icon|style|stroke|fill",
    re.IGNORECASE,
)
"""These columns say who drew a polygon, when, where and how, and not what it is."""
_MOST_CLASSES = 12


class ClassMaps(NamedTuple):
    """Some data sets have a map of classes for each date, in place of a mask of change."""

    before: Path
    after: Path

    def __str__(self) -> str:
        return f"{self.before} and {self.after.parent.name}/{self.after.name}"


Source: TypeAlias = Path | Layer | ClassMaps | shapely.Geometry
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
        remedy = "Name one as data.label."
        require(not classes, f"data.classes needs one mask a pair, and {source} are two. {remedy}")
        (earlier, known), (later, also_known) = (_read_source(each, onto, window, notes) for each in source)
        rule = "the two maps of classes differ, or where neither is white if both are white elsewhere"
        notes.append(Finding("class_maps", f"Change is where {rule}."))
        return _change_of_classes(earlier, later)[..., None].astype(np.uint8), both_valid(known, also_known)
    if isinstance(source, shapely.Geometry):
        corner = Affine.translation(window.left, window.top)
        return rasterio.features.rasterize([source], window[2:], transform=corner)[..., None], None
    if isinstance(source, Layer):
        return _burn(source, onto, window, notes, options)
    by_number = bool(classes) and not any(value[0] == "#" for each in classes for value in each.values)
    try:
        with open_image(source, onto) as (mask, _):
            values, known = mask.read_mask(window, by_number)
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


class _Shapes(NamedTuple):
    shapes: np.ndarray
    on_earth: Shapes | None
    """These are the same shapes with their CRS, or None for a drawing, whose shapes are in pixels."""
    values: np.ndarray
    """Each shape is burnt with its value."""
    warnings: tuple[Finding, ...]
    drawn_on: tuple[int, int] | None = None
    ignored: tuple[shapely.Geometry, ...] = ()


def _burn(
    layer: Layer, onto: ImageFile, window: Window, notes: list[Finding], options: LabelOptions | None
) -> tuple[Image, Valid]:
    """Rasterises (burns) the polygons in a window.

    A pixel whose centre is in a polygon gets 1, or its class's code. Without `options`, no column is read.
    """
    grid, stamp = onto.grid, modified(layer.path)
    found = _read_shapes(layer, options, stamp)
    if found.on_earth is None:
        cause = f"{layer.path} was drawn on an image of another size than {onto.path}."
        require(found.drawn_on in (None, grid[:2]), f"{cause} Draw it on that one.")
        grid = Grid(grid.height, grid.width, transform=Affine.identity())
    elif not (grid.crs and grid.transform):
        remedy = "Use GeoTIFFs, or masks."
        raise UserError(f"{layer} holds polygons, and {onto.path} is not georeferenced. {remedy}")
    tree, values = _tree(layer, options, stamp, Extent.of(grid) if grid.crs else None)
    part, near = grid.cut(window), np.sort(tree.query(shapely.box(*grid.bounds(window))))
    burnt, known = np.zeros((window.height, window.width), np.uint8), None
    if len(near):
        shapes, transform = tree.geometries[near], part.transform
        if grid.control:
            shapes, transform = shapely.transform(shapes, part.to_pixels), Affine.identity()
        rasterio.features.rasterize(zip(shapes, values[near], strict=True), out=burnt, transform=transform)
    if options and options.classes:
        known = burnt != options.classes.nodata
    if found.ignored:
        ignored = rasterio.features.rasterize(found.ignored, burnt.shape, transform=part.transform)
        known = both_valid(known, ignored == 0)
    notes += found.warnings
    return burnt[..., None], known


@functools.lru_cache(maxsize=8)
def _read_shapes(layer: Layer, options: LabelOptions | None, stamp: tuple) -> _Shapes:
    chosen = options or LabelOptions()
    where, classes = chosen.where, chosen.classes
    crs = drawn_on = None
    ignored, notes = np.array([]), []
    if layer.name == DRAWING and layer.path.suffix.lower() == ".json":
        shapes, columns, drawn_on, is_ignored, usual = read_drawing(layer.path)
        ignored, shapes = shapes[is_ignored & ~shapely.is_empty(shapes)], shapes[~is_ignored]
        columns = {name: column[~is_ignored] for name, column in columns.items()}
        if usual and not (where or classes):
            where = usual
            notes.append(Finding("classes", f"Change is {usual}.", "data.where chooses other classes."))
    else:
        shapes, columns, crs = read_features(layer)
    kept = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if where and len(shapes):
        kept &= _matching(layer, columns, where)
    shapes, columns = shapes[kept], {name: column[kept] for name, column in columns.items()}
    require(all(shapely.get_dimensions(shapes) == 2), f"{layer} holds points or lines. Keep only polygons.")
    values = np.ones(len(shapes), int)
    if classes and len(shapes):
        values = _codes(layer, columns, classes, chosen.class_field)
    elif options and not (where or classes):
        notes += _warn_of_class_column(layer, columns)
    on_earth = Shapes(shapes, crs, layer) if crs else None
    return _Shapes(shapes, on_earth, values, tuple(notes), drawn_on, tuple(ignored))


def _codes(layer: Layer, columns: dict[str, np.ndarray], classes: Classes, field: str) -> np.ndarray:
    """Returns each polygon's class code, from the named column or else the one that holds classes."""
    codes = dict.fromkeys(("0", *classes.background), 0) | dict.fromkeys(classes.ignored, classes.nodata)
    codes |= {canonical(name): code for name, code in zip(classes.names, classes.codes, strict=True)}
    codes |= {value: code for each, code in zip(classes, classes.codes, strict=True) for value in each.values}
    likely = list(filter(_CLASS_COLUMN.search, columns))
    if field:
        likely = [name for name in columns if name.casefold() == field.casefold()]
    if field and not likely:
        raise unknown(f"column of {layer} in data.class_field:", field, columns)
    held = {name: [canonical(text) for text in texts(columns[name])] for name in likely}
    fitting = [name for name in likely if codes.keys() >= set(held[name])]
    cause = f"Cannot tell which column of {layer} holds the class."
    remedy = "Name it with --config.data.class_field."
    require(likely and len({tuple(map(codes.get, held[name])) for name in fitting}) < 2, f"{cause} {remedy}")
    if fitting:
        return np.array([codes[value] for value in held[fitting[0]]])
    name = max(likely, key=lambda name: sum(value in codes for value in held[name]))
    others = [value for value in held[name] if value not in codes]
    blank = others.count("")
    require(not blank, f"{blank:,} polygons of {layer} have no class in the column {name}. Fill it in.")
    raise UserError(
        f"The column {name} of {layer} holds {name_some(sorted(set(others)))}, which data.classes does not "
        "name. Add it there, or leave those polygons out with data.where.",
        "unknown_class",
        layer.path,
    )


def _matching(layer: Layer, columns: dict[str, np.ndarray], where: str) -> np.ndarray:
    name, _, listed = (part.strip() for part in where.partition("="))
    if name not in columns:
        raise unknown(f"column of {layer} in data.where:", name, columns)
    wanted = [value.strip(" '\"").lower() for value in listed.split(",")]
    wanted += [number for word, number in {"true": "1", "false": "0"}.items() if word in wanted]
    return np.isin([text.lower() for text in texts(columns[name])], wanted)


def _warn_of_class_column(layer: Layer, columns: dict[str, np.ndarray]) -> list[Finding]:
    """Warns that not every polygon may be change, if a column's name or repeated values suggest classes."""
    for name in sorted(columns, key=lambda name: not _CLASS_COLUMN.search(name)):
        values = sorted(set(texts(columns[name])) - {""})
        are_few, repeat = len(values) <= _MOST_CLASSES, 2 * len(values) <= len(columns[name])
        is_bookkeeping = columns[name].dtype.kind == "M" or _BOOKKEEPING.search(name)
        by_name = _CLASS_COLUMN.search(name) and (are_few or repeat)
        if len(values) > 1 and (by_name or (are_few and repeat and not is_bookkeeping)):
            cause = f"The column {name} seems to hold classes, yet every polygon would count as change"
            remedy = f"Keep some with --config.data.where='{name}=VALUE,VALUE', or name them in data.classes."
            return [warning("class_column", f"{cause}: {name_some(values)}.", remedy, layer.path)]
    return []


@functools.lru_cache(maxsize=32)
def _tree(
    layer: Layer, options: LabelOptions | None, stamp: tuple, extent: Extent | None
) -> tuple[shapely.STRtree, np.ndarray]:
    """Returns a spatial index of the shapes in the grid's CRS, and the value that is burnt for each."""
    found = _read_shapes(layer, options, stamp)
    if not (found.on_earth and extent):
        return shapely.STRtree(found.shapes), found.values
    near, shapes = found.on_earth.onto(extent)
    return shapely.STRtree(shapes), found.values[near]

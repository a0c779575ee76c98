"""Labels drawn in a GIS or in LabelMe, burnt onto a grid."""

import contextlib
import functools
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyogrio
import pyogrio.errors
import pyogrio.raw
import rasterio.features
import rasterio.warp
import shapely
from rasterio import Affine
from rasterio.crs import CRS

from cdjax.errors import UserError, name_some, require, unknown
from cdjax.files import plain_path
from cdjax.findings import Finding, warning
from cdjax.imagery.classes import BINARY, Classes, canonical
from cdjax.imagery.pairs import Valid, Window, both_valid
from cdjax.imagery.readers import drawings
from cdjax.imagery.readers.grid import CANNOT_TRANSFORM, Grid
from cdjax.imagery.readers.image_file import ImageFile

SUFFIXES = {".gpkg", ".geojson", ".shp"}
GENERAL_SUFFIXES = {".kml", ".kmz", ".json", ".zip"}
"""Such files lie beside images for many reasons, so their content and their names must say what they are."""
DRAWING = "labelme"
"""The kind of file whose shapes are in pixels: LabelMe's, and xBD's."""

_FAULTS = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, pyogrio.errors.GeometryError)
_CLASS_COLUMN = re.compile("class|type|change|label|categ|status|code|damage", re.IGNORECASE)
_MOST_CLASSES = 12
_BENDS = 256


class Layer(NamedTuple):
    path: Path
    name: str

    def __str__(self) -> str:
        return f"{self.path}:{self.name}"


class Selection(NamedTuple):
    """What a label's columns mean."""

    where: str = ""
    """Keeps some polygons, as "COLUMN=VALUE,VALUE"."""
    classes: Classes = BINARY
    class_field: str = ""


class _Shapes(NamedTuple):
    shapes: np.ndarray
    crs: str | None
    values: np.ndarray
    """What is burnt for each."""
    warnings: tuple[Finding, ...]
    drawn_on: tuple[int, int] | None = None
    ignored: tuple[shapely.Geometry, ...] = ()


def kind_of(path: Path) -> str | None:
    """ "polygons", `DRAWING`, or None for any other file."""
    suffix = path.suffix.lower()
    with contextlib.suppress(OSError, zipfile.BadZipFile):
        if suffix == ".json":
            with path.open("rb") as file:
                start = file.read(2**16).replace(b"\0", b"")
            if b'"lng_lat"' in start:  # In xBD, only the later date's file has the damage.
                return None if "pre_disaster" in path.name else DRAWING
            is_geojson = re.search(rb'"Feature(Collection)?"', start) and b"stac_version" not in start
            return (
                "polygons" if is_geojson else DRAWING if re.search(rb'"(shapes|imagePath)"', start) else None
            )
        if suffix == ".zip":
            return "polygons" if _zipped_shapefiles(path) else None
    return "polygons" if suffix in (*SUFFIXES, ".kml", ".kmz") else None


def _zipped_shapefiles(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        return [
            name for name in archive.namelist() if name.lower().endswith(".shp") and "__MACOSX" not in name
        ]


def _address(path: Path) -> str:
    if path.suffix.lower() != ".zip":
        return str(plain_path(path))
    return f"/vsizip/{plain_path(path)}/{_zipped_shapefiles(path)[0].rpartition('/')[0]}".rstrip("/")


def layers(path: Path) -> list[Layer]:
    """Those that have geometry. QGIS also keeps its styles in a layer."""
    if kind_of(path) == DRAWING:
        return [Layer(path, DRAWING)]
    try:
        return [Layer(path, name) for name, geometry in pyogrio.list_layers(_address(path)) if geometry]
    except _FAULTS as error:
        raise _damaged(path, error) from None


def only_layer(text: str, option: str) -> Layer:
    """The one that FILE or FILE:LAYER means."""
    path, name = Path(text).expanduser(), ""
    if not path.exists() and ":" in text:
        path, name = Path(text.rpartition(":")[0]).expanduser(), text.rpartition(":")[2]
    require(path.is_file(), f"There is no file {path} for {option}. Check the path.")
    found = {layer.name: layer for layer in layers(path)}
    if name and name not in found:
        raise unknown(f"layer of {path}:", name, found)
    require(found, f"{path} holds no shapes. Give {option} a GeoPackage, GeoJSON or Shapefile.")
    require(
        name or len(found) == 1, f"{path} has the layers {', '.join(found)}. Name one, as in {path}:LAYER."
    )
    return found[name or next(iter(found))]


def in_pixels(layer: Layer, grid: Grid, image: object) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Its shapes in the columns and rows of that image, and its columns. Missing shapes are None."""
    shapes, columns, crs = read_features(layer)
    require(grid.crs, f"{image} is not georeferenced, so {layer} cannot be laid on it. Use a GeoTIFF.")
    assert grid.crs
    if CRS.from_user_input(crs) != grid.crs:  # A long straight side bends in another CRS.
        shapes = shapely.segmentize(shapes, np.fmax(shapely.length(shapes) / _BENDS, 1e-9))
    shapes[shapely.is_empty(shapes)] = None
    placed = shapely.transform(reprojected(layer, shapes, crs, grid.crs.to_wkt()), grid.to_pixels)
    return shapely.make_valid(placed, method="structure", keep_collapsed=False), columns


def burn(
    layer: Layer, onto: ImageFile, window: Window, selection: Selection | None = None
) -> tuple[np.ndarray, Valid, tuple[Finding, ...]]:
    """1 or its class's code where a pixel's centre lies in a polygon, where that is known, and any warnings.

    Without a selection, the columns are of no interest.
    """
    grid, stamp = onto.grid, modified(layer.path)
    found = _read(layer, selection, stamp)
    if found.crs is None:
        require(
            found.drawn_on in (None, grid[:2]),
            f"{layer.path} was drawn on an image of another size than {onto.path}. Draw it on that one.",
        )
        grid = Grid(grid.height, grid.width, transform=Affine.identity())
    elif not (grid.crs and grid.transform):
        raise UserError(
            f"{layer} holds polygons, and {onto.path} is not georeferenced. Use GeoTIFFs, or masks."
        )
    tree = _tree(layer, selection, stamp, grid.crs and grid.crs.to_wkt())
    part, near = grid.cut(window), np.sort(tree.query(shapely.box(*grid.bounds(window))))
    burnt, known = np.zeros((window.height, window.width), np.uint8), None
    if len(near):
        shapes = (
            shapely.transform(tree.geometries[near], part.to_pixels)
            if grid.control
            else tree.geometries[near]
        )
        transform = Affine.identity() if grid.control else part.transform
        rasterio.features.rasterize(
            zip(shapes, found.values[near], strict=True), out=burnt, transform=transform
        )
    if selection and selection.classes:
        known = burnt != selection.classes.nodata
    if found.ignored:
        ignored = rasterio.features.rasterize(found.ignored, burnt.shape, transform=part.transform)
        known = both_valid(known, ignored == 0)
    return burnt, known, found.warnings


def modified(path: Path) -> tuple[int, ...]:
    """While QGIS has a GeoPackage open, its edits are in a file beside it."""
    return tuple(each.stat().st_mtime_ns for each in filter(os.path.lexists, (path, Path(f"{path}-wal"))))


def read_features(layer: Layer) -> tuple[np.ndarray, dict[str, np.ndarray], str]:
    """The geometries, the columns, and the CRS."""
    try:
        with warnings.catch_warnings(action="ignore"):
            metadata, _, shapes, columns = pyogrio.raw.read(
                _address(layer.path), layer=layer.name, force_2d=True
            )
    except _FAULTS as error:
        raise _damaged(layer.path, error) from None
    require(
        metadata["crs"], f"{layer} has no CRS. Assign it one in your GIS; a Shapefile needs its .prj file."
    )
    by_name = dict(zip(metadata["fields"], columns, strict=True))
    return shapely.from_wkb(shapes, on_invalid="fix"), by_name, metadata["crs"]


@functools.lru_cache(maxsize=8)
def _read(layer: Layer, selection: Selection | None, stamp: tuple) -> _Shapes:
    where, classes, class_field = selection or Selection()
    crs = drawn_on = None
    ignored, notes = np.array([]), []
    if layer.name == DRAWING and layer.path.suffix.lower() == ".json":
        shapes, columns, drawn_on, is_ignored, usual = drawings.read_drawing(layer.path)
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
    require(
        (shapely.get_dimensions(shapes[kept]) == 2).all(),
        f"{layer} holds points or lines. Keep only polygons.",
    )
    values = np.ones(kept.sum(), int)
    if classes and kept.any():
        values = _codes(layer, {name: column[kept] for name, column in columns.items()}, classes, class_field)
    elif selection and not (where or classes):
        notes += _of_classes(columns)
    return _Shapes(shapes[kept], crs, values, tuple(notes), drawn_on, tuple(ignored))


def _codes(layer: Layer, columns: dict[str, np.ndarray], classes: Classes, field: str) -> np.ndarray:
    """Of each polygon's class. Unless the column is named, it is the one that holds classes."""
    codes = dict.fromkeys(("0", *classes.background), 0) | dict.fromkeys(classes.ignored, classes.nodata)
    codes |= {canonical(name): code for name, code in zip(classes.names, classes.codes, strict=True)}
    codes |= {value: code for each, code in zip(classes, classes.codes, strict=True) for value in each.values}
    likely = [
        name
        for name in columns
        if (name.casefold() == field.casefold() if field else _CLASS_COLUMN.search(name))
    ]
    if field and not likely:
        raise unknown(f"column of {layer} in data.class_field:", field, columns)
    held = {name: [canonical(text) for text in texts(columns[name])] for name in likely}
    fitting = [name for name in likely if codes.keys() >= set(held[name])]
    require(
        likely and len({tuple(map(codes.get, held[name])) for name in fitting}) < 2,
        f"Cannot tell which column of {layer} holds the class. Name it with --config.data.class_field.",
    )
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


def texts(column: np.ndarray) -> list[str]:
    """A missing value is empty."""

    def text(value: object) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.15g}" if column.itemsize > 4 else f"{value:.7g}"
        return "" if value is None else str(int(value) if isinstance(value, bool) else value)

    return [text(value).strip() for value in column.tolist()]


def _matching(layer: Layer, columns: dict[str, np.ndarray], where: str) -> np.ndarray:
    name, _, listed = (part.strip() for part in where.partition("="))
    if name not in columns:
        raise unknown(f"column of {layer} in data.where:", name, columns)
    wanted = [value.strip(" '\"").lower() for value in listed.split(",")]
    wanted += [number for word, number in {"true": "1", "false": "0"}.items() if word in wanted]
    return np.isin([text.lower() for text in texts(columns[name])], wanted)


def _of_classes(columns: dict[str, np.ndarray]) -> tuple[Finding, ...]:
    for name, column in columns.items():
        values = sorted(set(texts(column)) - {""})
        repeats = column.dtype.kind in "Oiub" and 2 * len(values) <= len(column)
        if 1 < len(values) <= _MOST_CLASSES and (repeats or _CLASS_COLUMN.search(name)):
            cause = f"Every polygon counts as change, though the column {name} seems to hold classes"
            remedy = f"Keep some with --config.data.where='{name}=VALUE'."
            return (warning("classes", f"{cause}: {name_some(values)}.", remedy),)
    return ()


@functools.lru_cache(maxsize=8)
def _tree(layer: Layer, selection: Selection | None, stamp: tuple, target_crs: str | None) -> shapely.STRtree:
    shapes, crs, *_ = _read(layer, selection, stamp)
    return shapely.STRtree(reprojected(layer, shapes, crs, target_crs) if crs and target_crs else shapes)


def reprojected(layer: Layer, shapes: np.ndarray, crs: str, target_crs: str) -> np.ndarray:
    """None for a shape that lies too far from the target's area to have coordinates in it."""
    source, target = CRS.from_user_input(crs), CRS.from_wkt(target_crs)
    if source == target or not len(shapes):
        return shapes
    if source.is_geographic:
        west, south, east, north = np.nan_to_num(np.abs(shapely.total_bounds(shapes)))
        require(
            max(west, south, east, north) <= 360,
            f"{layer} claims to be in degrees, and its coordinates are not. Assign it its true CRS.",
        )
        require(
            max(south, north) <= 90,
            f"{layer} has latitudes over 90. Swap its coordinates: longitude comes first.",
        )

    def moved(some: np.ndarray) -> np.ndarray:
        try:
            return shapely.transform(
                some, lambda xy: np.column_stack(rasterio.warp.transform(source, target, *xy.T))
            )
        except CANNOT_TRANSFORM:
            if len(some) == 1:
                return np.array([None])
            return np.concatenate([moved(half) for half in np.array_split(some, 2)])

    result = moved(shapes)
    result[~np.isfinite(shapely.bounds(result)).all(-1)] = None
    require(
        not shapely.is_missing(result).all(),
        f"No polygon of {layer} can be transformed into the images' CRS. "
        "Check both CRSs, and that longitude comes first.",
    )
    return result


def _damaged(path: Path, error: Exception) -> UserError:
    cause = str(error).partition(";")[0]
    return UserError(f"{path} is damaged or holds no polygons ({cause}). Export it again from your GIS.")

"""Labels drawn in a GIS or in LabelMe, burnt onto a grid."""

import contextlib
import functools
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
from cdjax.imagery.pairs import Valid, Window
from cdjax.imagery.readers import drawings
from cdjax.imagery.readers.grid import CANNOT_TRANSFORM, Grid
from cdjax.imagery.readers.image_file import ImageFile

SUFFIXES = {".gpkg", ".geojson", ".shp"}
GENERAL_SUFFIXES = {".kml", ".kmz", ".json", ".zip"}
"""Such files lie beside images for many reasons, so their content and their names must say what they are."""
DRAWING = "labelme"
"""The kind of file whose shapes are in pixels: LabelMe's, and xBD's."""

_FAULTS = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, pyogrio.errors.GeometryError)
_CLASS_COLUMN = re.compile("class|type|change|label|categ|status|code", re.IGNORECASE)
_MOST_CLASSES = 12


class Layer(NamedTuple):
    path: Path
    name: str

    def __str__(self) -> str:
        return f"{self.path}:{self.name}"


class _Shapes(NamedTuple):
    shapes: np.ndarray
    crs: str | None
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


def burn(
    layer: Layer, onto: ImageFile, window: Window, where: str | None = None
) -> tuple[np.ndarray, Valid, tuple[Finding, ...]]:
    """1 where a pixel's centre lies in a polygon and 0 elsewhere, where that is known, and any warnings.

    `where` keeps some polygons, as "COLUMN=VALUE,VALUE". With None, the columns are of no interest.
    """
    grid, stamp = onto.grid, modified(layer.path)
    found = _read(layer, where, stamp)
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
    tree = _tree(layer, where, stamp, grid.crs and grid.crs.to_wkt())
    part, near = grid.cut(window), tree.geometries[tree.query(shapely.box(*grid.bounds(window)))]
    burnt = np.zeros((window.height, window.width), np.uint8)
    if len(near) and grid.control:
        rasterio.features.rasterize(shapely.transform(near, part.to_pixels), out=burnt)
    elif len(near):
        rasterio.features.rasterize(near, out=burnt, transform=part.transform)
    if not found.ignored:
        return burnt, None, found.warnings
    ignored = rasterio.features.rasterize(found.ignored, burnt.shape, transform=part.transform)
    return burnt, ignored == 0, found.warnings


def modified(path: Path) -> tuple[int, ...]:
    """While QGIS has a GeoPackage open, its edits are in a file beside it."""
    return tuple(each.stat().st_mtime_ns for each in (path, Path(f"{path}-wal")) if each.exists())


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
def _read(layer: Layer, where: str | None, stamp: tuple) -> _Shapes:
    crs = drawn_on = None
    ignored, notes = np.array([]), []
    if layer.name == DRAWING and layer.path.suffix.lower() == ".json":
        shapes, columns, drawn_on, is_ignored, usual = drawings.read_drawing(layer.path)
        ignored, shapes = shapes[is_ignored & ~shapely.is_empty(shapes)], shapes[~is_ignored]
        columns = {name: column[~is_ignored] for name, column in columns.items()}
        if usual and not where:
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
    return _Shapes(
        shapes[kept], crs, _of_classes(columns) if where == "" else tuple(notes), drawn_on, tuple(ignored)
    )


def _texts(column: np.ndarray) -> list[str]:
    def text(value: object) -> str:
        return (
            f"{value:g}"
            if isinstance(value, float)
            else str(int(value) if isinstance(value, bool) else value)
        )

    return [text(value).strip() for value in column.tolist()]


def _matching(layer: Layer, columns: dict[str, np.ndarray], where: str) -> np.ndarray:
    name, _, listed = (part.strip() for part in where.partition("="))
    if name not in columns:
        raise unknown(f"column of {layer} in data.where:", name, columns)
    wanted = [value.strip(" '\"").lower() for value in listed.split(",")]
    wanted += [number for word, number in {"true": "1", "false": "0"}.items() if word in wanted]
    return np.isin([text.lower() for text in _texts(columns[name])], wanted)


def _of_classes(columns: dict[str, np.ndarray]) -> tuple[Finding, ...]:
    for name, column in columns.items():
        values = sorted(set(_texts(column)) - {"None", "nan", ""})
        repeats = column.dtype.kind in "Oiub" and 2 * len(values) <= len(column)
        if 1 < len(values) <= _MOST_CLASSES and (repeats or _CLASS_COLUMN.search(name)):
            cause = f"Every polygon counts as change, though the column {name} seems to hold classes"
            remedy = f"Keep some with --config.data.where='{name}=VALUE'."
            return (warning("classes", f"{cause}: {name_some(values)}.", remedy),)
    return ()


@functools.lru_cache(maxsize=8)
def _tree(layer: Layer, where: str | None, stamp: tuple, target_crs: str | None) -> shapely.STRtree:
    shapes, crs, *_ = _read(layer, where, stamp)
    return shapely.STRtree(reprojected(layer, shapes, crs, target_crs) if crs and target_crs else shapes)


def reprojected(layer: Layer, shapes: np.ndarray, crs: str, target_crs: str) -> np.ndarray:
    """None for a shape that lies too far from the target's area to have coordinates in it."""
    source, target = CRS.from_user_input(crs), CRS.from_wkt(target_crs)
    if source == target or not len(shapes):
        return shapes
    if source.is_geographic:
        west, south, east, north = np.abs(shapely.total_bounds(shapes))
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

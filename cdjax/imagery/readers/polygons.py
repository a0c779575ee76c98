"""Reads the layers, shapes and columns of the files that a GIS saves."""

import contextlib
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
import shapely

from cdjax.errors import UserError, require, unknown
from cdjax.files import plain_path
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.reprojection import Shapes

SUFFIXES = {".gpkg", ".geojson", ".shp"}
GENERAL_SUFFIXES = {".kml", ".kmz", ".json", ".zip"}
"""Such files lie beside images for many reasons, so their content and their names must say what they are."""
DRAWING = "labelme"
"""The kind of file whose shapes are in pixels: LabelMe's, and xBD's."""

_FAULTS = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, pyogrio.errors.GeometryError)


class Layer(NamedTuple):
    path: Path
    name: str

    def __str__(self) -> str:
        return f"{self.path}:{self.name}"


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
    """Returns the shapes in that image's columns and rows, and the layer's columns.

    What lies beyond the image may be cut off. A shape that is missing, or of which nothing is left, is None.
    """
    require(grid.crs, f"{image} is not georeferenced, so {layer} cannot be laid on it. Use a GeoTIFF.")
    shapes, columns, crs = read_features(layer)
    return Shapes(shapes, crs, layer).in_pixels(grid), columns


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


def texts(column: np.ndarray) -> list[str]:
    """A missing value is empty."""

    def text(value: object) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.15g}" if column.itemsize > 4 else f"{value:.7g}"
        return "" if value is None else str(int(value) if isinstance(value, bool) else value)

    return [text(value).strip() for value in column.tolist()]


def _damaged(path: Path, error: Exception) -> UserError:
    cause = str(error).partition(";")[0]
    return UserError(f"{path} is damaged or holds no polygons ({cause}). Export it again from your GIS.")

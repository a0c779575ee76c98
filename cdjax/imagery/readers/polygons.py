"""Reads the layers, shapes and columns of any vector file that GDAL reads, and of drawings in JSON."""

import contextlib
import functools
import json
import math
import os
import re
import warnings
import zipfile
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
import pyogrio
import pyogrio._geometry
import pyogrio.errors
import pyogrio.raw
import shapely

from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.reprojection import Shapes, made_valid, transformer
from cdjax.imagery.readers.text import encoding_of
from cdjax.runtime import UserError, require, unknown, user_path
from cdjax.runtime.files import plain_path

DRAWING = "labelme"
"""A file of this kind has its shapes in pixels, as LabelMe's and xBD's do."""
COCO = "coco"
"""A file of this kind is recognised only to be refused."""

_USUAL = (".gpkg", ".geojson", ".shp", ".kml", ".kmz", ".gdb")
"""Files with these suffixes count as vectors unopened, so listing is quick and damage is reported."""
_NEVER_ALONE = {".dbf", ".mid", ".xml", ".vrt", ".txt"}
"""Files with these suffixes are parts of other files, or only point to them."""
SUFFIXES = {
    suffix
    for driver in pyogrio.list_drivers_details().values()
    for suffix in (driver["read"] and driver["extensions"]) or ()
} - _NEVER_ALONE

_FAULTS = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, pyogrio.errors.GeometryError)

# pyogrio lacks names for the type "any geometry" with Z, M or both, and so refuses such a layer.
pyogrio._geometry.GEOMETRY_TYPES.update(dict.fromkeys((2**31, -(2**31), 2000, 3000), "Unknown"))


class Layer(NamedTuple):
    path: Path
    name: str
    more: tuple[str, ...] = ()
    """These further layers of the file are read with it, as one."""

    def __str__(self) -> str:
        return f"{self.path}:{','.join((self.name, *self.more))}"


def kind_of(path: Path) -> str | None:
    """Returns "polygons", `DRAWING`, `COCO`, or None for any other file."""
    suffix = path.suffix.lower()
    if suffix in _USUAL:
        return "polygons"
    with contextlib.suppress(OSError, UserError):
        if suffix == ".json":
            with path.open("rb") as file:
                start = file.read(2**16).replace(b"\0", b"")
            if b'"lng_lat"' in start:  # In xBD, only the later date's file has the damage.
                return None if "pre_disaster" in path.name else DRAWING
            if re.search(rb'"(Feature|FeatureCollection|Topology|esriGeometry\w+)"', start):
                return None if b"stac_version" in start else "polygons"
            if re.search(rb'"(shapes|imagePath)"', start):
                return DRAWING
            return COCO if re.search(rb'(?s)"images".*"file_name"|"category_id"', start) else None
        if suffix in SUFFIXES and _contents(path, modified(path)):
            return "polygons"
    return None


def layers(path: Path) -> list[Layer]:
    """Returns the layers that have geometry. QGIS also keeps its styles in a layer."""
    if kind_of(path) == DRAWING:
        return [Layer(path, DRAWING)]
    return [Layer(path, name) for name in _contents(path, modified(path))]


@functools.lru_cache(maxsize=64)
def _contents(path: Path, stamp: tuple) -> dict[str, tuple[str, str]]:
    """Returns GDAL's address and name for each layer. In a zip, a repeated name gets its folder's too."""
    addresses = {"": str(plain_path(path))}
    try:
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                members = [PureWindowsPath(name) for name in archive.namelist() if "__MACOSX" not in name]
            within = {each for name in members for each in (name, name.parent)}
            files = sorted(each.as_posix() for each in within if each.suffix.lower() in _USUAL)
            addresses = {file: f"/vsizip/{plain_path(path)}/{file}" for file in files}
        with warnings.catch_warnings(action="ignore"):
            found = [
                (member, address, name)
                for member, address in addresses.items()
                for name, geometry in pyogrio.list_layers(address)
                if geometry
            ]
    except (*_FAULTS, OSError, zipfile.BadZipFile) as error:
        raise _damaged(path, error) from None
    names = [name for *_, name in found]
    return {
        name if names.count(name) == 1 else f"{member.removesuffix(f'/{name}.shp')}/{name}": (address, name)
        for member, address, name in found
    }


def split_layer(text: str) -> tuple[str, str | None]:
    """Splits FILE:LAYER into its parts."""
    match = re.fullmatch(r"(.*(\.\w+)):(.+)", text)
    return (match[1], match[3]) if match and match[2].lower() in SUFFIXES else (text, None)


def named_layer(path: Path, names: str) -> Layer:
    """Returns the layer of that name, or those that it lists with commas as one."""
    found = [layer.name for layer in layers(path)]
    first, *more = listed = [names] if names in found else [name.strip() for name in names.split(",")]
    for name in listed:
        if name not in found:
            raise unknown(f"layer of {path}:", name, found)
    return Layer(path, first, tuple(more))


def only_layer(text: str, option: str) -> Layer:
    """Returns the layer that FILE or FILE:LAYER means."""
    file, name = (text, None) if user_path(text).exists() else split_layer(text)
    path = user_path(file)
    require(path.exists(), f"There is no file {path} for {option}. Check the path.")
    if name:
        return named_layer(path, name)
    found = [layer.name for layer in layers(path)]
    require(found, f"{path} holds no shapes. Give {option} a GeoPackage, GeoJSON or Shapefile.")
    require(len(found) == 1, f"{path} has the layers {', '.join(found)}. Name one, as in {path}:LAYER.")
    return Layer(path, found[0])


def in_pixels(layer: Layer, grid: Grid, image: object) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Returns the shapes in that image's columns and rows, and the layer's columns.

    What lies beyond the image may be cut off. A shape that is missing, or of which nothing is left, is None.
    """
    require(grid.crs, f"{image} is not georeferenced, so {layer} cannot be laid on it. Use a GeoTIFF.")
    shapes, columns, crs = read_features(layer)
    return Shapes(shapes, crs, layer).in_pixels(grid), columns


def modified(path: Path) -> tuple[int, ...]:
    """Returns a stamp that changes with the file, or with the edits that QGIS keeps in a file beside it."""
    files = sorted(path.iterdir()) if path.is_dir() else (path.with_suffix(".dbf"), path, Path(f"{path}-wal"))
    return tuple(each.st_mtime_ns + each.st_ctime_ns for each in map(os.stat, filter(os.path.exists, files)))


def read_features(layer: Layer, needs_crs: bool = True) -> tuple[np.ndarray, dict[str, np.ndarray], str]:
    """Returns the geometries, the columns and the CRS. Several layers come in the first one's CRS."""
    parts = [_read(Layer(layer.path, name), needs_crs) for name in (layer.name, *layer.more)]
    if len(parts) == 1:
        return parts[0]
    crs = parts[0][2]
    shapes = [
        shapely.transform(its, transformer(its_crs, crs).transform, interleaved=False)
        for its, _, its_crs in parts
    ]
    columns = {
        name: np.concatenate([its.get(name, np.full(len(rows), None)) for rows, its, _ in parts])
        for name in dict.fromkeys(name for _, its, _ in parts for name in its)
    }
    return np.concatenate(shapes), columns, crs


def _read(layer: Layer, needs_crs: bool) -> tuple[np.ndarray, dict[str, np.ndarray], str]:
    address, name = _contents(layer.path, modified(layer.path)).get(layer.name, (layer.path, layer.name))
    try:
        with warnings.catch_warnings(action="ignore"):
            metadata, _, shapes, values = pyogrio.raw.read(address, layer=name, force_2d=True)
    except _FAULTS as error:
        raise _damaged(layer.path, error) from None
    remedy = "Assign it one in your GIS; a Shapefile needs its .prj file."
    require(metadata["crs"] or not needs_crs, f"{layer} has no CRS. {remedy}")
    names = metadata["fields"]
    if metadata["encoding"] == "ISO-8859-1":  # It is pyogrio's guess for a Shapefile that names none.
        _decode_anew([names, *values])
    return shapely.from_wkb(shapes, on_invalid="fix"), dict(zip(names, values, strict=True)), metadata["crs"]


def _decode_anew(columns: list[np.ndarray]) -> None:
    """Replaces texts that were read as Latin-1 by what their bytes would mean in a text file."""
    columns = [column for column in columns if column.dtype == object]
    cells = {text: text.encode("latin-1") for column in columns for text in column if text}
    if encoding := encoding_of(b"\n".join(cells.values())):
        for column in columns:
            column[:] = [text and cells[text].decode(encoding, "replace") for text in column]


def texts(column: np.ndarray) -> list[str]:
    """Returns the values as text, in which a missing one is empty."""

    def text(value: object) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.15g}" if column.itemsize > 4 else f"{value:.7g}"
        return "" if value is None else str(int(value) if isinstance(value, bool) else value)

    return [text(value).strip() for value in column.tolist()]


def _damaged(path: Path, error: Exception) -> UserError:
    cause = str(error).partition(";")[0]
    return UserError(f"{path} is damaged or holds no polygons ({cause}). Export it again from your GIS.")


class Drawing(NamedTuple):
    shapes: np.ndarray
    columns: dict[str, np.ndarray]
    size: tuple[int, int] | None
    """The shapes were drawn on an image of this height and width."""
    is_ignored: np.ndarray
    where: str = ""
    """This filter selects the shapes that are change, unless the user gives `data.where`."""


_XBD_DAMAGE = "subtype=minor-damage,major-damage,destroyed"
_XBD_GRADES = {"no-damage": 1, "minor-damage": 2, "major-damage": 3, "destroyed": 4}
"""xBD's own masks have these values."""
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, IndexError, shapely.errors.ShapelyError)


def read_drawing(path: Path) -> Drawing:
    """Reads a JSON file of LabelMe or xBD, whose shapes are in the pixels of the image."""
    try:
        content = json.loads(path.read_bytes())
        return _of_labelme(path, content) if "shapes" in content else _of_xbd(content)
    except UnicodeDecodeError:
        message = f"{path} is in a local code page. Open it in an editor, and save it as UTF-8."
    except (OSError, *_MALFORMED) as error:
        message = f"{path} is no drawing of LabelMe's ({error!r}). Save it again from LabelMe."
    raise UserError(message)


def _of_xbd(content: dict[str, Any]) -> Drawing:
    buildings, metadata = content["features"]["xy"], content["metadata"]
    subtypes = np.array([each["properties"]["subtype"] for each in buildings], object)
    shapes = np.array([shapely.from_wkt(each["wkt"]) for each in buildings], object)
    size = metadata["height"], metadata["width"]
    grades = np.array([_XBD_GRADES.get(subtype, 0) for subtype in subtypes], int)
    columns = {"subtype": subtypes, "damage": grades}
    return Drawing(shapes, columns, size, subtypes == "un-classified", _XBD_DAMAGE)


def _of_labelme(path: Path, content: dict[str, Any]) -> Drawing:
    # A shape is painted over the earlier ones, so `_background_` cuts a hole in them.
    drawn = np.array([_drawn_shape(path, each) for each in content["shapes"]], object)
    labels, shapes = np.array([str(each.get("label")) for each in content["shapes"]], object), drawn.copy()
    for earlier, later in shapely.STRtree(drawn).query(drawn).T:
        if earlier < later and labels[earlier] != labels[later]:
            shapes[earlier] = shapely.difference(*made_valid([shapes[earlier], drawn[later]]))
    size, kept = (content.get("imageHeight"), content.get("imageWidth")), labels != "_background_"
    drawn_on = (int(size[0]), int(size[1])) if size[0] and size[1] else None
    return Drawing(shapes[kept], {"label": labels[kept]}, drawn_on, labels[kept] == "__ignore__")


def _drawn_shape(path: Path, drawn: dict[str, Any]) -> shapely.Geometry:
    kind, points = drawn.get("shape_type") or "polygon", np.array(drawn["points"], float)
    if not np.isfinite(points).all():
        raise ValueError("a point is no number")
    if kind == "rectangle":
        return shapely.box(*points.min(0), *points.max(0))
    if kind == "circle":
        return shapely.Point(points[0]).buffer(math.dist(*points))
    if kind in ("polygon", "oriented_rectangle"):
        return shapely.Polygon(points)
    raise UserError(f"{path} holds a {kind}. Keep only polygons, rectangles and circles.")

"""Writes polygons into a GeoPackage or GeoJSON."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.errors
import pyogrio.raw
import rasterio.warp
import shapely
import shapely.affinity
from rasterio.crs import CRS

from cdjax.imagery.readers.grid import CANNOT_TRANSFORM, Grid
from cdjax.imagery.writers import seals
from cdjax.runtime import UserError, require
from cdjax.runtime.files import plain_path

Fields = dict[str, np.ndarray]

_LAYER = "change"
_LONGEST_SIDE = 256
"""A straight side of more than this many pixels would bend in degrees."""
_DECIMALS = 9
_POINTS_HELD = 200_000
_WGS84 = CRS.from_epsg(4326)
_SCHEMA = """
create table gpkg_data_columns (
    table_name text not null, column_name text not null, name text, title text, description text,
    mime_type text, constraint_name text, primary key (table_name, column_name)
);
create table gpkg_data_column_constraints (
    constraint_name text not null, constraint_type text not null, value text, min numeric,
    min_is_inclusive boolean, max numeric, max_is_inclusive boolean, description text
);
insert into gpkg_extensions
    select name, null, 'gpkg_schema', 'http://www.geopackage.org/spec121/#extension_schema', 'read-write'
    from sqlite_master where name in ('gpkg_data_columns', 'gpkg_data_column_constraints');
"""


def require_possible(path: Path, grid: Grid) -> None:
    if path.suffix.lower() != ".gpkg":
        cause = "GeoJSON is in WGS 84, and the images are not georeferenced."
        remedy = f"Name {path.stem}.gpkg instead."
        require(grid.crs and (grid.crs.is_geographic or grid.crs.is_projected), f"{cause} {remedy}")


def write_layer(
    path: Path,
    name: str,
    shapes: np.ndarray,
    fields: Fields,
    crs: CRS | None,
    earlier: int = 0,
    **options: Any,
) -> None:
    """Writes a new layer or, if it has `earlier` shapes already, appends to it."""
    if path.suffix.lower() == ".gpkg":
        options |= {"driver": "GPKG", "VERSION": "1.2"}  # Older GDALs warn of newer versions.
        # GDAL would copy the data set's own metadata into an `.aux.xml` at each opening.
        options["layer_metadata"] = {seals.KEY: seals.BLANK}
    else:
        options |= {"driver": "GeoJSON", "RFC7946": "YES", "COORDINATE_PRECISION": str(_DECIMALS)}
    options = {"layer": name, "geometry_type": "Polygon", "crs": crs and crs.to_wkt()} | options
    try:
        with warnings.catch_warnings(action="ignore"):  # pyogrio warns of a plain image's missing CRS.
            table = shapely.to_wkb(shapes), list(fields.values()), list(fields)
            pyogrio.raw.write(plain_path(path), *table, append=earlier > 0, **options)
        found = pyogrio.read_info(plain_path(path), layer=name)  # GDAL is silent on what fails as it closes.
        is_indexed = options["driver"] != "GPKG" or found["capabilities"]["fast_spatial_filter"]
        if found["features"] != earlier + len(shapes) or not is_indexed:
            raise OSError("it was cut short")
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(str(error).rpartition(": ")[2]) from None


def offer_choices(path: Path, layer: str, column: str, choices: dict[str, str]) -> None:
    """Makes a GIS offer a column's choices in a drop-down list, by GeoPackage's Schema extension."""
    with seals.editing(path) as database:
        database.executescript(_SCHEMA)
        database.execute(
            "insert into gpkg_data_columns (table_name, column_name, constraint_name) values (?, ?, ?)",
            (layer, column, column),
        )
        database.executemany(
            "insert into gpkg_data_column_constraints "
            "(constraint_name, constraint_type, value, description) values (?, 'enum', ?, ?)",
            [(column, *choice) for choice in choices.items()],
        )


@contextlib.contextmanager
def polygon_writer(path: Path, grid: Grid) -> Iterator[Callable[[list[shapely.Geometry], Fields], None]]:
    """Yields a function that writes outlines given in pixels. It buffers, as each write reopens the file."""
    outlines: list[shapely.Geometry] = []
    rows: list[Fields] = []
    written, in_degrees = 0, path.suffix.lower() != ".gpkg"

    def flush() -> None:
        nonlocal written
        shapes = np.array(shapely.segmentize(outlines, _LONGEST_SIDE) if in_degrees else outlines, object)
        shapes = valid(shapely.transform(shapes, lambda xy: grid.to_ground(xy) if len(xy) else xy))
        shapes, crs = (_in_degrees(shapes, grid.crs), _WGS84) if in_degrees else (shapes, grid.crs)
        fields = {name: np.concatenate([each[name] for each in rows]) for name in rows[0]}
        write_layer(path, _LAYER, shapes, fields, crs, written)
        written += len(outlines)
        del outlines[:], rows[:]

    def write(more: list[shapely.Geometry], fields: Fields) -> None:
        if shapely.get_num_coordinates(outlines).sum() > _POINTS_HELD:
            flush()
        outlines.extend(more)
        rows.append(fields)

    yield write
    flush()


def valid(shapes: np.ndarray, precision: float = 0) -> np.ndarray:
    """Mends the polygons whose outlines cross themselves, as rounding may make them. Each stays one piece."""
    shapes = shapes.copy()
    for number in np.flatnonzero(~shapely.is_valid(shapes)):
        parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapes[number])))
        mended = shapely.set_precision(shapely.MultiPolygon(list(parts[shapely.area(parts) > 0])), precision)
        if shapes[number].geom_type == "Polygon":  # Others were cut at the date line.
            mended = max(shapely.get_parts(mended), key=shapely.area, default=mended)
        shapes[number] = mended
    return shapes


def _in_degrees(shapes: np.ndarray, crs: CRS) -> np.ndarray:
    """Returns the shapes as RFC 7946 has them: in WGS 84, cut at the date line, and anticlockwise."""
    try:
        moved = rasterio.warp.transform_geom(crs, _WGS84, list(shapes), precision=_DECIMALS)
    except CANNOT_TRANSFORM:
        raise UserError("Some change lies off the globe, and so has no degrees. Ask for a .gpkg.") from None
    shapes = valid(np.array([shapely.geometry.shape(each) for each in moved], object), 10**-_DECIMALS)
    return shapely.orient_polygons(np.array(list(map(_wrapped, shapes)), object))


def _wrapped(shape: shapely.Geometry) -> shapely.Geometry:
    """Cuts a shape that runs past 180 degrees. GDAL does that only for what it transforms."""
    west, _, east, _ = shape.bounds
    if west >= -180 and east <= 180:
        return shape
    turns = (shapely.affinity.translate(shape, shift) for shift in (-360, 0, 360))
    parts = shapely.get_parts(shapely.intersection(list(turns), shapely.box(-180, -90, 180, 90)))
    return shapely.union_all(parts[shapely.area(parts) > 0])

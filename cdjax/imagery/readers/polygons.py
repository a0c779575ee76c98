"""Labels drawn in a GIS, burnt onto a grid."""

import functools
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyogrio
import pyogrio.errors
import pyogrio.raw
import rasterio.features
import rasterio.warp
import shapely
from rasterio.crs import CRS

from cdjax.errors import UserError, require
from cdjax.imagery.pairs import Window
from cdjax.imagery.readers.images import ImageFile

SUFFIXES = {".gpkg", ".geojson", ".shp"}

_FAULTS = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, pyogrio.errors.GeometryError)


class Layer(NamedTuple):
    path: Path
    name: str

    def __str__(self) -> str:
        return f"{self.path}:{self.name}"


def layers(path: Path) -> list[Layer]:
    """Those that have geometry. QGIS also keeps its styles in a layer."""
    try:
        return [Layer(path, name) for name, geometry in pyogrio.list_layers(path.absolute()) if geometry]
    except _FAULTS as error:
        raise _damaged(path, error) from None


def burn(layer: Layer, onto: ImageFile, window: Window) -> np.ndarray:
    """1 where a pixel's centre lies in a polygon, and 0 elsewhere."""
    grid = onto.grid
    if not (grid.crs and grid.transform):
        raise UserError(
            f"{layer} holds polygons, and {onto.path} is not georeferenced. Use GeoTIFFs, or masks."
        )
    tree = _polygons(layer, grid.crs.to_wkt(), layer.path.stat().st_mtime_ns)
    near = tree.geometries[tree.query(shapely.box(*grid.bounds(window)))]
    burnt = np.zeros((window.height, window.width), np.uint8)
    if len(near):
        rasterio.features.rasterize(near, out=burnt, transform=grid.cut(window).transform)
    return burnt


@functools.lru_cache(maxsize=8)
def _polygons(layer: Layer, target_crs: str, modified: int) -> shapely.STRtree:
    try:
        with warnings.catch_warnings(action="ignore"):
            description, _, shapes, _ = pyogrio.raw.read(
                layer.path.absolute(), layer=layer.name, columns=[], force_2d=True
            )
    except _FAULTS as error:
        raise _damaged(layer.path, error) from None
    require(
        description["crs"], f"{layer} has no CRS. Assign it one in your GIS; a Shapefile needs its .prj file."
    )
    polygons = shapely.from_wkb(shapes, on_invalid="fix")
    polygons = polygons[~(shapely.is_missing(polygons) | shapely.is_empty(polygons))]
    require(
        (shapely.get_dimensions(polygons) == 2).all(), f"{layer} holds points or lines. Keep only polygons."
    )

    source, target = CRS.from_user_input(description["crs"]), CRS.from_wkt(target_crs)
    if source != target and len(polygons):
        require(
            not source.is_geographic or np.abs(shapely.total_bounds(polygons)).max() <= 360,
            f"{layer} claims to be in degrees, and its coordinates are not. Assign it its true CRS.",
        )
        polygons = shapely.transform(
            polygons, lambda xy: np.column_stack(rasterio.warp.transform(source, target, *xy.T))
        )
    return shapely.STRtree(polygons)


def _damaged(path: Path, error: Exception) -> UserError:
    cause = str(error).partition(";")[0]
    return UserError(f"{path} is damaged or holds no polygons ({cause}). Export it again from your GIS.")

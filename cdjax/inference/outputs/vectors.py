"""Objects as polygons, in a GeoPackage or as GeoJSON."""

import contextlib
import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyogrio.errors
import pyogrio.raw
import rasterio.warp
import shapely

from cdjax.errors import require
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.polygons import layers
from cdjax.inference.objects import Objects

_LAYER = "change"
_LONGEST_SIDE = 256
"""In pixels. A longer straight side would bend in degrees."""
_DECIMALS = 9


def require_possible(path: Path, grid: Grid) -> None:
    if path.suffix.lower() != ".gpkg":
        require(
            grid.crs and (grid.crs.is_geographic or grid.crs.is_projected),
            f"GeoJSON is in WGS 84, and the images are not georeferenced. Name {path.stem}.gpkg instead.",
        )
    elif path.is_file() and path.stat().st_size:
        others = [layer.name for layer in layers(path) if layer.name != _LAYER]
        require(
            not others, f"{path} holds the layers {', '.join(others)}, which would be lost. Name another."
        )


def polygon_writer(path: Path, grid: Grid) -> contextlib.AbstractContextManager[Callable[[Objects], None]]:
    return _geopackage(path, grid) if path.suffix.lower() == ".gpkg" else _geojson(path, grid)


def _fields(objects: Objects, grid: Grid) -> dict[str, np.ndarray]:
    area = {"area_m2": objects.area} if grid.crs else {}
    return {**area, "confidence": objects.confidence, "pixels": objects.pixels}


def _placed(outlines: list[shapely.Geometry], grid: Grid) -> np.ndarray:
    return shapely.transform(np.array(outlines, object), lambda xy: grid.to_ground(xy) if len(xy) else xy)


@contextlib.contextmanager
def _geopackage(path: Path, grid: Grid) -> Iterator[Callable[[Objects], None]]:
    def write(objects: Objects) -> None:
        if path.exists() and not objects.outlines:
            return
        fields = _fields(objects, grid)
        try:
            with warnings.catch_warnings(action="ignore"):  # Of the missing CRS of a plain image.
                pyogrio.raw.write(
                    path.absolute(),
                    shapely.to_wkb(_placed(objects.outlines, grid)),
                    list(fields.values()),
                    list(fields),
                    layer=_LAYER,
                    driver="GPKG",
                    geometry_type="Polygon",
                    crs=grid.crs.to_wkt() if grid.crs else None,
                    append=path.exists(),
                    dataset_options={"VERSION": "1.2"},  # Older GDALs warn of newer versions.
                )
            counts.append(len(objects.outlines))
            if pyogrio.read_info(path.absolute())["features"] != sum(counts):
                raise OSError("it was cut short")
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise OSError(str(error).rpartition(": ")[2]) from None

    counts: list[int] = []
    yield write


@contextlib.contextmanager
def _geojson(path: Path, grid: Grid) -> Iterator[Callable[[Objects], None]]:
    """As RFC 7946 has it: in WGS 84, cut at the date line, with outer rings anticlockwise."""
    separator = "\n"

    def write(objects: Objects) -> None:
        nonlocal separator
        if not objects.outlines:
            return
        fields = _fields(objects, grid)
        placed = _placed(shapely.segmentize(objects.outlines, _LONGEST_SIDE), grid)
        shapes = rasterio.warp.transform_geom(grid.crs, "EPSG:4326", list(placed), precision=_DECIMALS)
        for index, shape in enumerate(shapes):
            geometry = shapely.geometry.mapping(shapely.orient_polygons(shapely.geometry.shape(shape)))
            properties = {name: values[index].item() for name, values in fields.items()}
            file.write(
                separator + json.dumps({"type": "Feature", "properties": properties, "geometry": geometry})
            )
            separator = ",\n"

    with path.open("w", encoding="utf-8") as file:
        file.write(f'{{"type": "FeatureCollection", "name": "{_LAYER}", "features": [')
        yield write
        file.write("\n]}\n")

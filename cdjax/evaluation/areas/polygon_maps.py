"""Reads a map that is given as polygons, each of which is one object."""

from pathlib import Path

import numpy as np
import shapely
from rasterio import CRS, Affine

from cdjax.evaluation.areas.values import Stated, legend_of
from cdjax.imagery.readers import polygons, provenance
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.pixel_sizes import pixel_areas
from cdjax.imagery.readers.reprojection import Shapes, made_valid
from cdjax.inference.polygons.objects import Objects
from cdjax.runtime.errors import require, warning


class PolygonMap:
    """Polygons have no grid. Unless they are given their mask's, they get one that holds them."""

    def __init__(self, path: Path, stated: Stated, grid: Grid | None = None) -> None:
        require(not stated.ignored, f"--ignore-values is for a mask. Delete those shapes of {path} instead.")
        is_own = provenance.is_own_map(path)  # Those of plain images have no CRS.
        drawn, columns, crs = polygons.read_features(polygons.only_layer(str(path), "MAP"), not is_own)
        drawn, columns = made_valid(drawn), columns if {"confidence", "pixels"} <= columns.keys() else {}
        values, pixels = columns.get("value", np.ones(len(drawn), int)), columns.get("pixels", np.zeros(0))
        is_sound = shapely.area(drawn) * values > 0
        require(is_sound.all(), f"Some shapes of {path} lack an area or a class. Mend or delete them.")
        named = dict(zip(values.tolist(), columns.get("class", ()), strict=False))
        self.path, self.legend = path, legend_of(path, {0, *values.tolist()}, stated, False, named)
        if named and not stated.change:
            cause = f"{path} does not say which classes are change, so all count."
            self.legend.findings.append(warning("values", cause, "Say which with --change-values=V,V."))
        self.grid = grid = grid or _grid_around(drawn, np.nansum(pixels), crs)
        shapes = shapely.transform(drawn, grid.to_pixels)
        shapes = Shapes(drawn, crs, path).in_pixels(grid) if grid.crs else shapes
        numbers, centres = np.searchsorted(list(self.legend.names), values), centres_of(shapes)
        areas = shapely.area(shapes) * pixel_areas(self.grid, centres)
        self.objects = Objects(pixels, areas, np.ones(len(shapes)), numbers, centres, list(shapes))


def centres_of(shapes: np.ndarray) -> np.ndarray:
    return shapely.bounds(shapely.centroid(shapes))[:, :2]


def _grid_around(shapes: np.ndarray, pixels: float, crs: str | None) -> Grid:
    """Returns a grid with a margin. Its pixels are those that the shapes were made of, if that is known."""
    west, south, east, north = shapely.total_bounds(shapes) if len(shapes) else (0, 0, 1, 1)
    side = np.sqrt(shapely.area(shapes).sum() / pixels) if pixels else max(east - west, north - south) / 1000
    corner = Affine(side, 0, west, 0, -side, north) if crs else Affine(side, 0, west, 0, side, south)
    height, width = round((north - south) / side), round((east - west) / side)
    grid = Grid(height, width, crs and CRS.from_string(crs), corner)
    return grid.cut(grid.whole.grown(32))

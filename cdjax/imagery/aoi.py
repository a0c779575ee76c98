"""Lays an area of interest on an image's grid."""

import functools
import math
from typing import NamedTuple

import numpy as np
import rasterio.features
import shapely
from rasterio import Affine

from cdjax.imagery.pairs import Valid, Window
from cdjax.imagery.readers import polygons
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.reprojection import Extent, Shapes, made_valid
from cdjax.runtime import UserError, require


class AreaOfInterest(NamedTuple):
    shape: shapely.Geometry
    """Its coordinates are the image's columns and rows."""

    def touches(self, window: Window) -> bool:
        return self.shape.intersects(_centres(window))

    def inside(self, window: Window) -> Valid:
        """Returns which pixels have their centre in the area."""
        if self.shape.covers(_centres(window)):
            return None
        near = self.shape.intersection(_centres(window).buffer(1, join_style="mitre")).buffer(0)
        if near.is_empty:
            return np.zeros(window[2:], bool)
        corner = Affine.translation(window.left, window.top)
        return rasterio.features.rasterize([near], window[2:], transform=corner, dtype="uint8").view(bool)

    def bounds(self, within: Window) -> Window:
        """Returns the smallest window around the area's part of `within`, which it must touch."""
        left, top, right, bottom = self.shape.intersection(_centres(within)).bounds
        top, left = math.floor(top), math.floor(left)
        return Window(top, left, math.floor(bottom) + 1 - top, math.floor(right) + 1 - left)


def area_of_interest(layer: polygons.Layer, grid: Grid, image: object) -> AreaOfInterest:
    require(grid.crs, f"{image} is not georeferenced, so {layer} cannot be laid on it. Use GeoTIFFs.")
    on_the_map = _on_the_map(layer, polygons.modified(layer.path), Extent.of(grid))
    shape = shapely.transform(on_the_map, grid.to_pixels)
    return AreaOfInterest(shape if shape.is_valid else shape.buffer(0))


def misses(layer: polygons.Layer, images: object) -> UserError:
    remedy = "Check its CRS, and that longitude comes first."
    return UserError(f"{layer} lies outside {images}. {remedy}", "outside", layer.path)


@functools.lru_cache(maxsize=8)
def _on_the_map(layer: polygons.Layer, stamp: tuple, extent: Extent) -> shapely.Geometry:
    return shapely.union_all(made_valid(read_area(layer, stamp).onto(extent)[1]))


@functools.lru_cache(maxsize=8)
def read_area(layer: polygons.Layer, stamp: tuple) -> Shapes:
    shapes, _, crs = polygons.read_features(layer)
    areas = shapes[(shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)]
    require(len(areas), f"{layer} holds no polygon. Draw the area of interest as one.")
    return Shapes(areas, crs, layer)


def _centres(window: Window) -> shapely.Geometry:
    """Returns a box that holds the centres of the window's pixels, and touches no other pixel."""
    top, left, height, width = window
    return shapely.box(left + 0.25, top + 0.25, left + width - 0.25, top + height - 0.25)

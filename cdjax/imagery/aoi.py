"""An area of interest, on an image's grid."""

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
from cdjax.imagery.readers.reprojection import Extent, Shapes
from cdjax.runtime.errors import UserError, require


class AreaOfInterest(NamedTuple):
    shape: shapely.Geometry
    """In the image's columns and rows."""

    def touches(self, window: Window) -> bool:
        return self.shape.intersects(_centres(window))

    def inside(self, window: Window) -> Valid:
        """Where the pixels' centres lie in it."""
        if self.shape.covers(_centres(window)):
            return None
        near = self.shape.intersection(_centres(window).buffer(1, join_style="mitre")).buffer(0)
        if near.is_empty:
            return np.zeros(window[2:], bool)
        corner = Affine.translation(window.left, window.top)
        return rasterio.features.rasterize([near], window[2:], transform=corner, dtype="uint8").view(bool)

    def bounds(self, within: Window) -> Window:
        """The smallest window around its part of that one, which it must touch."""
        left, top, right, bottom = self.shape.intersection(_centres(within)).bounds
        top, left = math.floor(top), math.floor(left)
        return Window(top, left, math.floor(bottom) + 1 - top, math.floor(right) + 1 - left)


def area_of_interest(layer: polygons.Layer, grid: Grid, image: object) -> AreaOfInterest:
    require(grid.crs, f"{image} is not georeferenced, so {layer} cannot be laid on it. Use GeoTIFFs.")
    shape = shapely.transform(
        _on_the_map(layer, polygons.modified(layer.path), Extent.of(grid)), grid.to_pixels
    )
    return AreaOfInterest(shape if shape.is_valid else shape.buffer(0))


def misses(layer: polygons.Layer, images: object) -> UserError:
    remedy = "Check its CRS, and that longitude comes first."
    return UserError(f"{layer} lies outside {images}. {remedy}", "outside", layer.path)


@functools.lru_cache(maxsize=8)
def _on_the_map(layer: polygons.Layer, stamp: tuple, extent: Extent) -> shapely.Geometry:
    _, parts = _read(layer, stamp).onto(extent)
    return shapely.union_all(shapely.make_valid(parts, method="structure", keep_collapsed=False))


@functools.lru_cache(maxsize=8)
def _read(layer: polygons.Layer, stamp: tuple) -> Shapes:
    shapes, _, crs = polygons.read_features(layer)
    areas = shapes[(shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)]
    require(len(areas), f"{layer} holds no polygon. Draw the area of interest as one.")
    return Shapes(areas, crs, layer)


def _centres(window: Window) -> shapely.Geometry:
    """A box that holds the centres of its pixels, and reaches none of its neighbours."""
    top, left, height, width = window
    return shapely.box(left + 0.25, top + 0.25, left + width - 0.25, top + height - 0.25)

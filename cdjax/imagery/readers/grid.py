"""Where a raster's pixels lie on the ground."""

from typing import NamedTuple

import numpy as np
import rasterio.transform
import rasterio.warp
from rasterio import Affine
from rasterio.crs import CRS

from cdjax.imagery.pairs import Window

_SAME_PLACE_PIXELS = 0.01


class Grid(NamedTuple):
    height: int
    width: int
    crs: CRS | None = None
    transform: Affine | None = None

    @property
    def whole(self) -> Window:
        return Window(0, 0, self.height, self.width)

    def cut(self, window: Window) -> "Grid":
        moved = self.transform and self.transform @ Affine.translation(window.left, window.top)
        return Grid(window.height, window.width, self.crs, moved)

    def must_warp_onto(self, other: "Grid") -> bool:
        """False for equal grids, and where either is not georeferenced."""
        if not (self.crs and other.crs):
            return False
        if self.crs != other.crs or self.whole != other.whole:
            return True
        corners = [(0, 0), (self.width, 0), (0, self.height)]
        moved = [~other.transform @ (self.transform @ corner) for corner in corners]  # type: ignore[operator]
        return not np.allclose(moved, corners, rtol=0, atol=_SAME_PLACE_PIXELS)

    def bounds(self, window: Window) -> tuple[float, float, float, float]:
        """West, south, east and north, in the grid's own CRS."""
        top, left, height, width = window
        rows, columns = [top, top, top + height, top + height], [left, left + width] * 2
        xs, ys = rasterio.transform.xy(self.transform, rows, columns, offset="ul")
        return min(xs), min(ys), max(xs), max(ys)

    def overlaps(self, other: "Grid") -> bool:
        west, south, east, north = rasterio.warp.transform_bounds(
            self.crs, other.crs, *self.bounds(self.whole)
        )
        its_west, its_south, its_east, its_north = other.bounds(other.whole)
        return west < its_east and its_west < east and south < its_north and its_south < north

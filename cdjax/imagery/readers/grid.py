"""Places a raster's pixels on the ground: by a transform, by ground control points, or by RPCs."""

from typing import Any, NamedTuple

import numpy as np
import rasterio.transform
import rasterio.warp
from jaxtyping import Float
from rasterio import Affine
from rasterio._err import CPLE_BaseError
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.rpc import RPC

from cdjax.imagery.pairs import Window

Points = Float[np.ndarray, "n 2"]
"""Each point is (x, y) on the ground, or (column, row) from the image's corner."""

CANNOT_TRANSFORM = (CPLE_BaseError, CRSError)
_SAME_PLACE_PIXELS = 0.01


class Grid(NamedTuple):
    height: int
    width: int
    crs: CRS | None = None
    transform: Affine | None = None
    """If there is `control`, this is only its best affine fit."""
    control: tuple[GroundControlPoint, ...] | RPC | None = None

    @classmethod
    def controlled(cls, height: int, width: int, crs: CRS | None, control: tuple | RPC) -> "Grid":
        grid = cls(height, width, crs, None, control)
        pixels = mesh(width, height)
        fit = np.linalg.lstsq(np.column_stack([pixels, np.ones(len(pixels))]), grid.to_ground(pixels))[0]
        return grid._replace(transform=Affine(*fit.T.ravel()))

    @property
    def whole(self) -> Window:
        return Window(0, 0, self.height, self.width)

    @property
    def is_placed(self) -> bool:
        """Tells whether it has a position. A world file gives one, often without a CRS."""
        return bool(self.crs) or not (self.transform is None or self.transform.is_identity)

    def profile(self) -> dict[str, Any]:
        """Returns the arguments with which rasterio writes a file on this grid."""
        size = {"height": self.height, "width": self.width}
        if isinstance(self.control, RPC):
            return size | {"rpcs": self.control}
        position = {"gcps": self.control} if self.control else {"transform": self.transform}
        return size | {"crs": self.crs} | position

    def cut(self, window: Window) -> "Grid":
        top, left, height, width = window
        control = self.control
        if isinstance(control, RPC):
            offsets = {"line_off": control.line_off - top, "samp_off": control.samp_off - left}
            control = RPC(**control.to_dict() | offsets)
        elif control:
            control = tuple(GroundControlPoint(p.row - top, p.col - left, p.x, p.y, p.z) for p in control)
        transform = self.transform and self.transform @ Affine.translation(left, top)
        return Grid(height, width, self.crs, transform, control)

    def to_ground(self, pixels: Points) -> Points:
        if not self.control:
            return np.column_stack((self.transform or Affine.identity()) @ tuple(pixels.T))
        with self._transformer() as transformer:
            return np.column_stack(transformer.xy(*pixels.T[::-1], self._heights(pixels), offset="ul"))

    def to_pixels(self, ground: Points) -> Points:
        if not self.control:
            return np.column_stack(~(self.transform or Affine.identity()) @ tuple(ground.T))
        with self._transformer() as transformer:
            return np.column_stack(transformer.rowcol(*ground.T, self._heights(ground), op=np.positive)[::-1])

    def located_in(self, other: "Grid", pixels: Points) -> Points:
        """Returns these pixels' places in the other grid. A grid without a CRS shares the other's."""
        ground = self.to_ground(pixels)
        if self._differs_in_crs(other):
            ground = np.column_stack(rasterio.warp.transform(self.crs, other.crs, *ground.T))
        return other.to_pixels(ground)

    def must_warp_onto(self, other: "Grid") -> bool:
        """Tells whether both grids have a position, and their pixels lie at different places."""
        if not (self.is_placed and other.is_placed):
            return False
        if self.whole != other.whole or self._differs_in_crs(other):
            return True
        ground = self.to_ground(mesh(self.width, self.height))
        return not np.allclose(other.to_pixels(ground), self.to_pixels(ground), 0, _SAME_PLACE_PIXELS)

    def bounds(self, window: Window) -> tuple[float, float, float, float]:
        """Returns the window's west, south, east and north, in the grid's own CRS."""
        ground = self.to_ground(mesh(window.width, window.height) + np.array([window.left, window.top]))
        return (*ground.min(0).tolist(), *ground.max(0).tolist())

    def overlaps(self, other: "Grid") -> bool:
        own, its = self.bounds(self.whole), other.bounds(other.whole)
        if self._differs_in_crs(other):
            own = rasterio.warp.transform_bounds(self.crs, other.crs, *own)
        return bool(np.less(own[:2], its[2:]).all() and np.less(its[:2], own[2:]).all())

    def _differs_in_crs(self, other: "Grid") -> bool:
        return bool(self.crs and other.crs and self.crs != other.crs)

    def _transformer(self) -> Any:
        if isinstance(self.control, RPC):
            return rasterio.transform.RPCTransformer(self.control, RPC_PIXEL_ERROR_THRESHOLD=0.001)
        return rasterio.transform.GCPTransformer(self.control)

    def _heights(self, points: Points) -> np.ndarray:
        """Returns heights of flat ground, in the middle of the range for which the RPCs were made."""
        return np.full(len(points), self.control.height_off if isinstance(self.control, RPC) else 0.0)


def mesh(width: int, height: int) -> Points:
    """Returns nine points of an image: its corners, the middles of its sides, and its centre."""
    return np.mgrid[0:width:3j, 0:height:3j].reshape(2, -1).T  # type: ignore[misc]

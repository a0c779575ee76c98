"""Where a raster's pixels lie on the ground: by a transform, by ground control points, or by RPCs."""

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
"""(x, y), or (column, row) from the image's corner."""

CANNOT_TRANSFORM = (CPLE_BaseError, CRSError)
_SAME_PLACE_PIXELS = 0.01


class Grid(NamedTuple):
    height: int
    width: int
    crs: CRS | None = None
    transform: Affine | None = None
    """With `control`, only the nearest to it that a transform comes."""
    control: tuple[GroundControlPoint, ...] | RPC | None = None

    @classmethod
    def controlled(cls, height: int, width: int, crs: CRS | None, control: tuple | RPC) -> "Grid":
        grid = cls(height, width, crs, None, control)
        mesh = grid._mesh()
        fit = np.linalg.lstsq(np.column_stack([mesh, np.ones(len(mesh))]), grid.to_ground(mesh))[0]
        return grid._replace(transform=Affine(*fit.T.ravel()))

    @property
    def whole(self) -> Window:
        return Window(0, 0, self.height, self.width)

    @property
    def is_placed(self) -> bool:
        """A world file gives a place, and often no CRS."""
        return bool(self.crs) or not (self.transform is None or self.transform.is_identity)

    def profile(self) -> dict[str, Any]:
        """For rasterio to write a file on this grid."""
        size = {"height": self.height, "width": self.width}
        if isinstance(self.control, RPC):
            return size | {"rpcs": self.control}
        return (
            size
            | {"crs": self.crs}
            | ({"gcps": self.control} if self.control else {"transform": self.transform})
        )

    def cut(self, window: Window) -> "Grid":
        top, left, height, width = window
        control = self.control
        if isinstance(control, RPC):
            control = RPC(
                **control.to_dict()
                | {"line_off": control.line_off - top, "samp_off": control.samp_off - left}
            )
        elif control:
            control = tuple(
                GroundControlPoint(each.row - top, each.col - left, each.x, each.y, each.z)
                for each in control
            )
        return Grid(
            height,
            width,
            self.crs,
            self.transform and self.transform @ Affine.translation(left, top),
            control,
        )

    def to_ground(self, pixels: Points) -> Points:
        if not self.control:
            return np.column_stack((self.transform or Affine.identity()) @ tuple(pixels.T))
        with self._transformer() as transformer:
            return np.column_stack(
                transformer.xy(pixels[:, 1], pixels[:, 0], self._heights(pixels), offset="ul")
            )

    def to_pixels(self, ground: Points) -> Points:
        if not self.control:
            return np.column_stack(~(self.transform or Affine.identity()) @ tuple(ground.T))
        with self._transformer() as transformer:
            return np.column_stack(transformer.rowcol(*ground.T, self._heights(ground), op=np.positive)[::-1])

    def located_in(self, other: "Grid", pixels: Points) -> Points:
        """Where these pixels lie among the other grid's. One without a CRS shares the other's."""
        ground = self.to_ground(pixels)
        if self.crs and other.crs and self.crs != other.crs:
            ground = np.column_stack(rasterio.warp.transform(self.crs, other.crs, *ground.T))
        return other.to_pixels(ground)

    def must_warp_onto(self, other: "Grid") -> bool:
        """False for equal grids, and where either has no place."""
        if not (self.is_placed and other.is_placed):
            return False
        if self.whole != other.whole or (self.crs and other.crs and self.crs != other.crs):
            return True
        mesh = self._mesh()
        return not np.allclose(
            other.to_pixels(self.to_ground(mesh)), self.to_pixels(self.to_ground(mesh)), 0, _SAME_PLACE_PIXELS
        )

    def bounds(self, window: Window) -> tuple[float, float, float, float]:
        """West, south, east and north, in the grid's own CRS."""
        ground = self.to_ground(
            Grid(window.height, window.width)._mesh() + np.array([window.left, window.top])
        )
        return (*ground.min(0).tolist(), *ground.max(0).tolist())

    def overlaps(self, other: "Grid") -> bool:
        west, south, east, north = self.bounds(self.whole)
        if self.crs and other.crs and self.crs != other.crs:
            west, south, east, north = rasterio.warp.transform_bounds(
                self.crs, other.crs, west, south, east, north
            )
        its_west, its_south, its_east, its_north = other.bounds(other.whole)
        return west < its_east and its_west < east and south < its_north and its_south < north

    def _mesh(self) -> Points:
        return np.mgrid[0 : self.width : 3j, 0 : self.height : 3j].reshape(2, -1).T  # type: ignore[misc]

    def _transformer(self) -> Any:
        if isinstance(self.control, RPC):
            return rasterio.transform.RPCTransformer(self.control, RPC_PIXEL_ERROR_THRESHOLD=0.001)
        return rasterio.transform.GCPTransformer(self.control)

    def _heights(self, points: Points) -> np.ndarray:
        """Flat ground, at the middle of the heights for which RPCs were made."""
        return np.full(len(points), self.control.height_off if isinstance(self.control, RPC) else 0.0)

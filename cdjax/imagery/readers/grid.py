"""Places a raster's pixels on the ground, by a transform, control points or RPCs, as its files say."""

import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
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
from cdjax.imagery.readers.text import read_lines
from cdjax.runtime import UserError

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
            return np.column_stack(transformer.xy(*pixels.T[::-1], offset="ul"))

    def to_pixels(self, ground: Points) -> Points:
        if not self.control:
            return np.column_stack(~(self.transform or Affine.identity()) @ tuple(ground.T))
        with self._transformer() as transformer:
            return np.column_stack(transformer.rowcol(*ground.T, op=np.positive)[::-1])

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
        """Returns GDAL's transformer. RPCs get flat ground, in the middle of their range of heights."""
        if isinstance(self.control, RPC):
            options = {"RPC_HEIGHT": self.control.height_off, "RPC_PIXEL_ERROR_THRESHOLD": 0.001}
            return rasterio.transform.RPCTransformer(self.control, **options)
        return rasterio.transform.GCPTransformer(self.control)


def mesh(width: int, height: int) -> Points:
    """Returns nine points of an image: its corners, the middles of its sides, and its centre."""
    return np.mgrid[0:width:3j, 0:height:3j].reshape(2, -1).T  # type: ignore[misc]


def sidecars(path: Path) -> list[Path]:
    """Returns the files beside an image that may change what is read from it."""
    named = [*_world_files(path), *_beside(path, ".prj", ".hdr", ".rpb")]
    named += Path(f"{path}.aux.xml"), Path(f"{path}.msk")
    return list(filter(os.path.exists, named))  # `Path.exists` raises where a name gets too long.


def _beside(path: Path, *suffixes: str) -> list[Path]:
    return [path.with_suffix(spelling) for suffix in suffixes for spelling in (suffix, suffix.upper())]


def _world_files(path: Path) -> list[Path]:
    suffix = path.suffix.lower()
    return _beside(path, f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w", ".wld") if suffix else []


def grid_beside(path: Path, height: int, width: int) -> Grid:
    """Returns the grid that a world file and a .prj give, where there are any. A damaged one is refused."""
    world = next(filter(os.path.exists, _world_files(path)), None)
    transform = world and _transform(world)
    return Grid(height, width, _crs_beside(path), transform) if transform else Grid(height, width)


def grid_of(path: Path, file: rasterio.DatasetReader) -> Grid:
    """Returns an open raster's grid. World files are read here, since GDAL ignores a damaged one."""
    if not file.transform.is_identity:
        return Grid(file.height, file.width, file.crs or _crs_beside(path), file.transform)
    if (beside := grid_beside(path, file.height, file.width)).transform:
        return beside._replace(crs=file.crs or beside.crs)
    points, crs = file.gcps
    if 0 < len(points) < 3:
        raise UserError(f"{path} has only {len(points)} ground control points. Give it three or more.")
    try:
        if not (control := tuple(points) or file.rpcs):
            return Grid(file.height, file.width, file.crs, file.transform)
        grid = Grid(file.height, file.width, crs if points else CRS.from_epsg(4326), control=control)
        pixels = mesh(file.width, file.height)
        fit = np.linalg.lstsq(np.column_stack([pixels, np.ones(len(pixels))]), grid.to_ground(pixels))[0]
    except (CPLE_BaseError, ValueError) as error:
        cause = f"The control points of {path} give no position ({error})."
        raise UserError(f"{cause} Georeference it anew.") from None
    return grid._replace(transform=Affine(*fit.T.ravel()))


def _transform(path: Path) -> Affine | None:
    """Reads a world file, which ends in the centre of the first pixel. One without a digit is ignored."""
    if not re.search(r"\d", text := " ".join(read_lines(path))):
        return None
    # Some writers use a typographic minus, or a decimal comma.
    words = [re.sub(r"^([-+]?\d+),(?!\d{3}$)", r"\1.", word) for word in text.replace("\u2212", "-").split()]
    try:
        a, d, b, e, x, y = numbers = list(map(float, words))
        if not all(map(math.isfinite, numbers)) or a * e == b * d:
            raise ValueError
    except ValueError:
        remedy = "Give six numbers such as 0.5, one on each line, or delete it."
        raise UserError(f"{path} is no world file. {remedy}", "damaged", path) from None
    return Affine(a, b, x, d, e, y) @ Affine.translation(-0.5, -0.5)


def _crs_beside(image: Path) -> CRS | None:
    path = next(filter(Path.exists, _beside(image, ".prj")), None)
    if not (path and (text := " ".join(read_lines(path)).strip())):
        return None
    try:  # `from_user_input` would follow a path or an address.
        crs = CRS.from_string(text) if re.fullmatch(r"EPSG:\d+", text) else CRS.from_wkt(text)
    except CRSError:
        remedy = "Export it again from your GIS, or delete it."
        raise UserError(f"{path} names no CRS that is known. {remedy}", "damaged", path) from None
    return CRS.from_epsg(code) if (code := crs.to_epsg(100)) else crs

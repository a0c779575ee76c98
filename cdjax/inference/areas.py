"""How much ground a pixel covers."""

import numpy as np
import rasterio.warp
from jaxtyping import Float

from cdjax.imagery.readers.grid import Grid

_EARTH_CENTRED = "EPSG:4978"
_TOLERATED_DISTORTION = 0.01


def pixel_areas(grid: Grid, places: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n"]:
    """In square metres at each (column, row), or 1 without a CRS.

    A projection's own area counts, so that a GIS shows the same, unless it is over 1% off somewhere in the
    scene, as Web Mercator's is. Then, and in degrees, the area is measured on the WGS 84 ellipsoid.
    """
    if not (grid.crs and grid.transform and len(places)):
        return np.ones(len(places))
    if not grid.crs.is_geographic:
        on_the_map = abs(grid.transform.determinant) * grid.crs.units_factor[1] ** 2
        corners = np.array([(0, 0), (grid.width, 0), (0, grid.height), (grid.width, grid.height)])
        if not grid.crs.is_projected or np.allclose(
            _on_the_ground(grid, corners), on_the_map, rtol=_TOLERATED_DISTORTION, atol=0
        ):
            return np.full(len(places), on_the_map)
    return _on_the_ground(grid, places)


def _on_the_ground(grid: Grid, places: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n"]:
    """The parallelogram of a pixel's two axes in space, which needs no care at the date line."""

    def in_space(offset: tuple[float, float]) -> np.ndarray:
        xs, ys = grid.transform @ tuple((places + offset).T)  # type: ignore[operator]
        return np.transpose(rasterio.warp.transform(grid.crs, _EARTH_CENTRED, xs, ys, np.zeros(len(xs))))

    across, down = in_space((0.5, 0)) - in_space((-0.5, 0)), in_space((0, 0.5)) - in_space((0, -0.5))
    return np.linalg.norm(np.cross(across, down), axis=-1)

"""How much ground a pixel covers."""

import numpy as np
import rasterio.warp
from jaxtyping import Float

from cdjax.imagery.readers.grid import CANNOT_TRANSFORM, Grid

_EARTH_CENTRED = "EPSG:4978"
_TOLERATED_DISTORTION = 0.01
_METRES_IN_A_DEGREE = 111_320


def pixel_areas(grid: Grid, places: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n"]:
    """In square metres at each (column, row), or 1 without a CRS.

    A projection's own area counts, so that a GIS shows the same, unless it is over 1% off somewhere in the
    scene, as Web Mercator's is. Then, and in degrees, the area is measured on the WGS 84 ellipsoid.
    """
    if not (grid.crs and grid.transform and len(places)):
        return np.ones(len(places))
    if not grid.crs.is_geographic:
        on_the_map = abs(grid.transform.determinant) * grid.crs.units_factor[1] ** 2
        mesh = np.mgrid[0 : grid.width : 3j, 0 : grid.height : 3j].reshape(2, -1).T  # type: ignore[misc]
        if not (grid.crs.is_projected and _is_off(_on_the_ground(grid, mesh), on_the_map)):
            return np.full(len(places), on_the_map)
    return np.nan_to_num(_on_the_ground(grid, places))


def pixel_size(grid: Grid) -> float | None:
    """Roughly, in metres on the ground at the scene's centre."""
    if not (grid.crs and grid.transform):
        return None
    side, centre = abs(grid.transform.determinant) ** 0.5, (grid.width / 2, grid.height / 2)
    if grid.crs.is_geographic:
        return float(
            side * _METRES_IN_A_DEGREE * abs(np.cos(np.radians((grid.transform @ centre)[1]))) ** 0.5
        )
    side *= grid.crs.units_factor[1]
    # UTM is true to scale, and so common that it is worth sparing each file a transformation.
    if not grid.crs.is_projected or " UTM zone " in grid.crs.to_wkt():
        return side
    area = _on_the_ground(grid, np.array([centre]))
    return float(area[0] ** 0.5) if _is_off(area, side**2) else side


def in_metres(grid: Grid) -> Float[np.ndarray, "2 2"]:
    """A step of one column and one of a row, east and north at the scene's centre. Without a CRS, pixels."""
    if not (grid.transform and (size := pixel_size(grid))):
        return np.eye(2)
    steps = np.array(grid.transform.column_vectors[:2])
    if grid.crs and grid.crs.is_geographic:
        steps[:, 0] *= np.cos(np.radians((grid.transform @ (grid.width / 2, grid.height / 2))[1]))
    return steps * size / abs(np.linalg.det(steps)) ** 0.5


def _is_off(on_the_ground: np.ndarray, on_the_map: float) -> bool:
    return bool((np.abs(on_the_ground / on_the_map - 1) > _TOLERATED_DISTORTION).any())


def _on_the_ground(grid: Grid, places: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n"]:
    """The parallelogram of a pixel's two axes in space, which needs no care at the date line.

    It is NaN off the globe, as in the corners of a world map.
    """
    ends = places + np.array([[(0.5, 0)], [(-0.5, 0)], [(0, 0.5)], [(0, -0.5)]])
    xs, ys = grid.transform @ tuple(ends.reshape(-1, 2).T)  # type: ignore[operator]
    try:
        in_space = np.transpose(rasterio.warp.transform(grid.crs, _EARTH_CENTRED, xs, ys, np.zeros(len(xs))))
    except CANNOT_TRANSFORM:
        halves = np.array_split(places, 2) if len(places) > 1 else []
        return np.concatenate([_on_the_ground(grid, half) for half in halves] or [np.array([np.nan])])
    right, left, below, above = np.where(np.isfinite(in_space), in_space, np.nan).reshape(4, -1, 3)
    return np.linalg.norm(np.cross(right - left, below - above), axis=-1)

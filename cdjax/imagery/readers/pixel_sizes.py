"""Measures how much ground a pixel covers."""

import numpy as np
import pyproj
from jaxtyping import Float

from cdjax.imagery.readers.grid import Grid, Points, mesh
from cdjax.imagery.readers.reprojection import transformer

_EARTH_CENTRED = "EPSG:4978"
_TOLERATED_DISTORTION = 0.01
_METRES_IN_A_DEGREE = 111_320


def pixel_areas(grid: Grid, places: Points) -> Float[np.ndarray, "n"]:
    """Returns a pixel's area in square metres at each (column, row), or 1 without a CRS.

    A projection's own area counts, so that a GIS shows the same, unless it is over 1% off somewhere in the
    scene, as Web Mercator's is. Then, and in degrees, the area is measured on the WGS 84 ellipsoid.
    """
    if not (grid.crs and grid.transform and len(places)):
        return np.ones(len(places))
    if not grid.crs.is_geographic:
        on_the_map = abs(grid.transform.determinant) * grid.crs.units_factor[1] ** 2
        all_over = mesh(grid.width, grid.height)
        if not (grid.crs.is_projected and _is_off(_on_the_ground(grid, all_over), on_the_map)):
            return np.full(len(places), on_the_map)
    return np.nan_to_num(_on_the_ground(grid, places))


def pixel_size(grid: Grid) -> float | None:
    """Returns a pixel's rough side in metres on the ground, at the scene's centre."""
    if not (grid.crs and grid.transform):
        return None
    side, centre = abs(grid.transform.determinant) ** 0.5, (grid.width / 2, grid.height / 2)
    if grid.crs.is_geographic:
        latitude = (grid.transform @ centre)[1]
        return float(side * _METRES_IN_A_DEGREE * abs(np.cos(np.radians(latitude))) ** 0.5)
    side *= grid.crs.units_factor[1]
    # UTM is true to scale, and so common that it is worth sparing each file a transformation.
    if not grid.crs.is_projected or " UTM zone " in grid.crs.to_wkt():
        return side
    area = _on_the_ground(grid, np.array([centre]))
    return float(area[0] ** 0.5) if _is_off(area, side**2) else side


def in_metres(grid: Grid) -> Float[np.ndarray, "2 2"]:
    """Returns the metres east and north of a step by a column and by a row, or pixels without a CRS."""
    if not (grid.transform and (size := pixel_size(grid))):
        return np.eye(2)
    steps = np.array(grid.transform.column_vectors[:2])
    if grid.crs and grid.crs.is_geographic:
        steps[:, 0] *= np.cos(np.radians((grid.transform @ (grid.width / 2, grid.height / 2))[1]))
    return steps * size / abs(np.linalg.det(steps)) ** 0.5


def _is_off(on_the_ground: np.ndarray, on_the_map: float) -> bool:
    return bool((np.abs(on_the_ground / on_the_map - 1) > _TOLERATED_DISTORTION).any())


def _on_the_ground(grid: Grid, places: Points) -> Float[np.ndarray, "n"]:
    """Returns each pixel's area on the ellipsoid, or NaN off the globe, as in the corners of a world map.

    It is that of the parallelogram of the pixel's axes in space, which needs no care at the date line.
    """
    ends = places + np.array([[(0.5, 0)], [(-0.5, 0)], [(0, 0.5)], [(0, -0.5)]])
    assert grid.crs and grid.transform
    xs, ys = grid.transform @ tuple(ends.reshape(-1, 2).T)
    try:
        in_space = np.transpose(transformer(grid.crs.to_wkt(), _EARTH_CENTRED).transform(xs, ys, 0 * xs))
    except pyproj.exceptions.ProjError:  # It is no CRS of the Earth.
        return np.full(len(places), np.nan)
    right, left, below, above = np.where(np.isfinite(in_space), in_space, np.nan).reshape(4, -1, 3)
    return np.linalg.norm(np.cross(right - left, below - above), axis=-1)

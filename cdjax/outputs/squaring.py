"""Redraws a building's outline with right angles."""

import numpy as np
import scipy.ndimage
import shapely
import shapely.affinity

_LEAST_IOU = 0.75
_SMOOTHING, _SHORTEST_WALL = 2, 3
"""In pixels."""


def squared(outline: shapely.Polygon, pixel: float, shortest: float = 0) -> shapely.Polygon | None:
    """With walls along its two main directions. None for a shape that such walls do not fit.

    `pixel` is the side of the steps in the outline, and no wall is shorter than `shortest`.
    """
    outer, *holes = (_points(ring, pixel) for ring in (outline.exterior, *outline.interiors))
    # Turned four times as far, the directions of all walls coincide.
    turn = np.exp(1j * np.angle((np.abs(steps := _steps(outer)) * np.exp(4j * np.angle(steps))).sum()) / 4)
    least = max(shortest, _SHORTEST_WALL * pixel)
    rings = [_corners(points / turn, least) * turn for points in (outer, *holes)]
    shell, *kept = (np.column_stack([ring.real, ring.imag]) for ring in rings)
    if len(shell) < 4:
        return None
    result = shapely.Polygon(shell, [ring for ring in kept if len(ring) >= 4])
    fits = result.is_valid and result.intersection(outline).area >= _LEAST_IOU * result.union(outline).area
    return result if fits else None


def _points(ring: shapely.LinearRing, pixel: float) -> np.ndarray:
    """The middle of each pixel's side along it, as complex numbers."""
    corners = shapely.get_coordinates(ring.segmentize(1.001 * pixel)) @ np.array([1, 1j])
    return (corners[1:] + corners[:-1]) / 2


def _steps(points: np.ndarray) -> np.ndarray:
    return scipy.ndimage.gaussian_filter1d(np.roll(points, -1) - np.roll(points, 1), _SMOOTHING, mode="wrap")


def _corners(points: np.ndarray, shortest: float) -> np.ndarray:
    """Each stretch that runs more along one axis than the other is a wall, at the median of its points."""
    steps = _steps(points)
    is_level = np.abs(steps.real) > np.abs(steps.imag)
    starts = np.flatnonzero(is_level != np.roll(is_level, 1))
    if len(starts) < 4:
        return np.array([])
    across = np.where(is_level, points.imag, points.real)
    walls = np.split(np.roll(across, -starts[0]), starts[1:] - starts[0])
    levels = is_level[starts].tolist()
    while True:
        places = np.array([np.median(wall) for wall in walls])
        lengths = np.abs(np.roll(places, -1) - np.roll(places, 1))
        if len(walls) == 4 or lengths.min() >= shortest:
            following = np.roll(places, -1)
            return np.where(levels, following + 1j * places, places + 1j * following)
        # The shortest wall goes, and its two neighbours become one.
        first = lengths.argmin() - 1
        walls, levels = ([*each[first:], *each[:first]] for each in (walls, levels))
        walls, levels = [np.concatenate([walls[0], walls[2]]), *walls[3:]], [levels[0], *levels[3:]]

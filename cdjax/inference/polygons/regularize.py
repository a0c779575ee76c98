"""Redraws a building's outline with right angles."""

import bisect
import heapq

import numpy as np
import scipy.ndimage
import shapely
import shapely.affinity

_LEAST_IOU = 0.75
_SMOOTHING, _SHORTEST_WALL = 2, 3  # In pixels.


def regularized(outline: shapely.Polygon, pixel: float, shortest: float = 0) -> shapely.Polygon | None:
    """Returns the outline with walls along its two main directions, or None if such walls do not fit it.

    `pixel` is the side of the steps in the outline, and no wall is shorter than `shortest`.
    """
    outer, *holes = (_points(ring, pixel) for ring in (outline.exterior, *outline.interiors))
    # With their angles multiplied by four, the directions of all walls coincide.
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
    """Returns the middle of each pixel's side along the ring, as complex numbers."""
    corners = shapely.get_coordinates(ring.segmentize(1.001 * pixel)) @ np.array([1, 1j])
    return (corners[1:] + corners[:-1]) / 2


def _steps(points: np.ndarray) -> np.ndarray:
    return scipy.ndimage.gaussian_filter1d(np.roll(points, -1) - np.roll(points, 1), _SMOOTHING, mode="wrap")


def _corners(points: np.ndarray, shortest: float) -> np.ndarray:
    """Returns the corners of the walls. A wall is a stretch that runs more along one axis than the other."""
    steps = _steps(points)
    is_level = np.abs(steps.real) > np.abs(steps.imag)
    starts = np.flatnonzero(is_level != np.roll(is_level, 1))
    if len(starts) < 4:
        return np.array([])
    across = np.where(is_level, points.imag, points.real)
    walls = np.split(np.roll(across, -starts[0]), starts[1:] - starts[0])
    places = _without_short_walls([sorted(wall.tolist()) for wall in walls], shortest)
    own, levels = np.array(list(places.values())), is_level[starts[list(places)]]
    following = np.roll(own, -1)
    return np.where(levels, following + 1j * own, own + 1j * following)


def _without_short_walls(walls: list[list[float]], shortest: float) -> dict[int, float]:
    """Drops the shortest wall and joins its neighbours, until four are left or none is too short.

    Takes each wall's sorted offsets, and returns the median offset of each that stays, by its number.
    """
    count = len(walls)
    places = dict(enumerate(map(_median, walls)))
    previous, following = ([(number + step) % count for number in range(count)] for step in (-1, 1))

    def length(number: int) -> float:
        return abs(places[following[number]] - places[previous[number]])

    heapq.heapify(queue := [(length(number), number) for number in places])
    while len(places) > 4 and queue[0][0] < shortest:
        queued, number = heapq.heappop(queue)
        if number not in places or queued != length(number):  # It is gone, or was queued again since.
            continue
        kept, joined = previous[number], following[number]
        smaller, walls[kept] = sorted((walls[kept], walls[joined]), key=len)
        for offset in smaller:
            bisect.insort(walls[kept], offset)
        del places[number], places[joined]
        places[kept], following[kept] = _median(walls[kept]), following[joined]
        previous[following[kept]] = kept
        for changed in (previous[kept], kept, following[kept]):
            heapq.heappush(queue, (length(changed), changed))
    return places


def _median(ordered: list[float]) -> float:
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2

"""Turns objects into the features of a layer, and simplifies or regularizes their outlines on request."""

import bisect
import heapq
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import shapely
import shapely.affinity

from cdjax.imagery import Classes, Grid, in_metres
from cdjax.imagery.writers.vectors import Fields, valid
from cdjax.inference.polygons.objects import Objects, components

_DEFAULT_TOLERANCE = 2
"""`regularize` simplifies a shape that is no building by this many pixels."""
_LEAST_IOU = 0.75
_SMOOTHING, _SHORTEST_WALL = 2, 3  # In pixels.


class Drawing(NamedTuple):
    """These options say how a map becomes objects. Lengths are in metres, or in pixels without a CRS."""

    threshold: float
    min_area: float = 0
    simplify: float = 0
    regularize: bool = False
    split: bool = False


class Features:
    """Makes the features. Objects that touch are redrawn together, so each waits for its neighbours."""

    def __init__(self, grid: Grid, classes: Classes, drawing: Drawing) -> None:
        self._grid, self._classes, self._drawing = grid, classes, drawing
        self._waiting: Fields = {}

    def add(self, objects: Objects, finished_rows: float) -> tuple[list[shapely.Geometry], Fields]:
        """Returns finished outlines in pixels, and their fields. Later objects lie below `finished_rows`."""
        fields = {"area_m2": objects.area} if self._grid.crs else {}
        fields |= {"confidence": objects.confidence, "pixels": objects.pixels}
        if self._classes:
            fields["class"] = np.array(self._classes.names, object)[objects.numbers - 1]
            fields["value"] = self._classes.coding[objects.numbers].astype(np.int32)
        if not (self._drawing.simplify or self._drawing.regularize):
            return objects.outlines, fields

        fields["outline"] = np.array(objects.outlines, object)
        if self._waiting:
            fields = {name: np.concatenate([self._waiting[name], new]) for name, new in fields.items()}
        outlines = fields["outline"]
        one, other = shapely.STRtree(outlines).query(outlines, "intersects")
        groups = components(one, other, len(outlines))
        waits = np.isin(groups, groups[shapely.bounds(outlines)[:, 3] >= finished_rows])
        self._waiting = {name: column[waits] for name, column in fields.items()}
        fields = {name: column[~waits] for name, column in fields.items()}
        redrawn = self._redrawn(fields.pop("outline"))
        if self._grid.crs:
            fields["area_m2"] *= shapely.area(redrawn) / fields["pixels"]
        return list(redrawn), fields

    def _redrawn(self, outlines: np.ndarray) -> np.ndarray:
        if not len(outlines):
            return outlines
        scale = in_metres(self._grid)
        pixel = np.linalg.norm(scale, axis=1).max()
        # With a vertex at every pixel's corner, neighbours have the same ones along their border.
        shapes = shapely.transform(shapely.segmentize(outlines, 1), lambda xy: xy.round() @ scale)
        simple = shapely.coverage_simplify(shapes, self._drawing.simplify or _DEFAULT_TOLERANCE * pixel)
        if self._drawing.regularize:
            regular = [regularized(shape, pixel, self._drawing.simplify) for shape in shapes]
            simple = np.where(shapely.is_missing(regular), simple, np.array(regular, object))
            simple = _without_overlaps(valid(simple))
        return shapely.transform(simple, lambda xy: xy @ np.linalg.inv(scale))


def _without_overlaps(shapes: np.ndarray) -> np.ndarray:
    """Removes overlaps: of two shapes, the smaller keeps the ground that they share."""
    rising, tree = np.argsort(shapely.area(shapes)), shapely.STRtree(shapes)
    ranks = np.argsort(rising)
    for number in rising:
        near = tree.query(shapes[number], "intersects")
        smaller = shapes[near[ranks[near] < ranks[number]]]
        if len(smaller) and not (rest := shapes[number].difference(shapely.union_all(smaller))).is_empty:
            shapes[number] = max(shapely.get_parts(rest), key=shapely.area)
    return shapes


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

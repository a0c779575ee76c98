"""Reprojects shapes from any CRS into a grid's.

A projection holds only near its own ground, so shapes are cut to the grid's surroundings, in longitude and
latitude, before they are projected. A turn is 360 degrees in a CRS's units: longitudes repeat after it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import pyproj
import shapely
import shapely.affinity

from cdjax.imagery.readers.grid import Grid
from cdjax.runtime import UserError, require

Box = tuple[float, float, float, float]

_EQUATOR = 40_075_017
_SIDE_METRES = 200
"""A side so short bends by a millimetre in another CRS."""
_MOST_SIDES = 4096
_MESH = 17


class Extent(NamedTuple):
    """An extent is a grid's CRS and its bounds, in a form that can key a cache."""

    crs: str
    box: Box

    @classmethod
    def of(cls, grid: Grid) -> "Extent":
        assert grid.crs
        return cls(grid.crs.to_wkt(), grid.bounds(grid.whole))


class Shapes:
    """Holds the geometries of one layer, which messages call `name`. A missing one is None."""

    def __init__(self, shapes: np.ndarray, crs: str, name: object) -> None:
        self._shapes, self._crs, self._name = shapes, _crs(crs), name

    def onto(self, place: Extent) -> tuple[np.ndarray, np.ndarray]:
        """Returns the indices of the shapes near that place, and their parts there, in its CRS."""
        target = _crs(place.crs)
        if self._needs_no_moving(target):
            near = np.sort(self._as_drawn.query(shapely.box(*place.box)))
            return near, self._shapes[near]
        try:
            forward = transformer(self._globe, target)
        except pyproj.exceptions.ProjError:
            raise self._misplaced() from None
        near, parts = _within(self._tree, _box_on_globe(place.box, forward, self._turn), self._turn)
        parts = self._moved(parts, self._globe, target)
        if turn := _turn(target):
            middle = (place.box[0] + place.box[2]) / 2
            parts = shapely.transform(parts, lambda xy: xy - np.round((xy - middle) / turn) * (turn, 0))
        return near, parts

    def in_pixels(self, grid: Grid) -> np.ndarray:
        """Returns each shape's part near the grid, valid and in its columns and rows, or None."""
        extent = Extent.of(grid)
        is_whole = self._needs_no_moving(_crs(extent.crs))
        near, parts = (slice(None), self._shapes) if is_whole else self.onto(extent)
        placed = np.full(len(self._shapes), None)
        placed[near] = made_valid(shapely.transform(parts, grid.to_pixels))
        placed[shapely.is_empty(placed)] = None
        return placed

    def areas_cut_off(self, grid: Grid) -> np.ndarray:
        """Returns the square metres of each shape that `in_pixels` leaves out."""
        place = Extent.of(grid)
        if self._needs_no_moving(target := _crs(place.crs)):
            return np.zeros(len(self._shapes))
        box = _box_on_globe(place.box, transformer(self._globe, target), self._turn)
        near, parts = _within(self._tree, box, self._turn)
        equal_area, degrees = pyproj.Proj("+proj=cea +ellps=WGS84 +over"), 360 / self._turn

        def areas(shapes: np.ndarray) -> np.ndarray:
            shapes = _densified(made_valid(shapes), self._globe)
            projected = shapely.transform(shapes, lambda xy: np.column_stack(equal_area(*xy.T * degrees)))
            return shapely.area(projected)

        rest = np.nan_to_num(areas(self._tree.geometries))
        rest[near] -= areas(parts)
        return rest.clip(0)

    def _needs_no_moving(self, target: pyproj.CRS) -> bool:
        # Where x wraps, a shape in the same CRS may still lie a turn away.
        return not len(self._shapes) or (_is_same(self._crs, target) and not _turn(target))

    @functools.cached_property
    def _as_drawn(self) -> shapely.STRtree:
        return shapely.STRtree(self._shapes)

    @functools.cached_property
    def _globe(self) -> pyproj.CRS:
        """Returns the geographic CRS of the layer's own datum."""
        if self._crs.geodetic_crs is None:
            raise self._misplaced()
        return self._crs.geodetic_crs

    @property
    def _turn(self) -> float:
        return _turn(self._globe)

    @functools.cached_property
    def _tree(self) -> shapely.STRtree:
        """Returns a spatial index of the shapes in longitude and latitude."""
        shapes = self._shapes
        if self._crs.is_geographic:
            x, y = np.abs(shapely.get_coordinates(shapes)).max(0, initial=0) * 360 / self._turn
            cause = "claims to be in degrees, and its coordinates are not"
            require(max(x, y) <= 540, f"{self._name} {cause}. Assign it its true CRS.")
            remedy = "Swap its coordinates: longitude comes first."
            require(y <= 90.001, f"{self._name} has latitudes over 90. {remedy}")
        else:
            shapes = self._moved(_joined(shapes, _turn(self._crs)), self._crs, self._globe)
        return shapely.STRtree(_joined(shapes, self._turn))

    def _moved(self, shapes: np.ndarray, source: pyproj.CRS, target: pyproj.CRS) -> np.ndarray:
        shapes = _densified(shapes, source)
        shapes = shapely.transform(shapes, transformer(source, target).transform, interleaved=False)
        if not np.isfinite(shapely.get_coordinates(shapes)).all():
            raise self._misplaced()
        return shapes

    def _misplaced(self) -> UserError:
        return UserError(
            f"The shapes of {self._name} cannot be transformed into the images' CRS. "
            "Check both CRSs, and that longitude comes first."
        )


@functools.lru_cache(maxsize=64)
def _crs(text: str) -> pyproj.CRS:
    return pyproj.CRS(text).to_2d()


@functools.lru_cache(maxsize=64)
def _is_same(first: pyproj.CRS, second: pyproj.CRS) -> bool:
    return first.equals(second, ignore_axis_order=True)


@functools.lru_cache(maxsize=64)
def transformer(source: pyproj.CRS | str, target: pyproj.CRS | str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


@functools.lru_cache(maxsize=64)
def _turn(crs: pyproj.CRS) -> float:
    """Returns the period of x, such as 360 in degrees, or 0 in a CRS that does not wrap around the globe."""
    if crs.is_geographic:
        return round(math.tau / crs.axis_info[0].unit_conversion_factor, 6)
    if crs.geodetic_crs is None:
        return 0
    eighth = _turn(crs.geodetic_crs) / 8
    x, _ = transformer(crs.geodetic_crs, crs).transform(*np.meshgrid(np.arange(4) * eighth, [0, eighth]))
    is_cylinder = np.isfinite(x).all() and np.allclose(*x)
    return 8 * float(np.median(np.diff(x))) if is_cylinder else 0


def _box_on_globe(box: Box, forward: pyproj.Transformer, turn: float) -> Box:
    """Returns longitudes and latitudes that hold a box of the map, with a margin. East may lie past 180."""
    mesh = np.meshgrid(np.linspace(box[0], box[2], _MESH), np.linspace(box[1], box[3], _MESH))
    x, y = forward.transform(*mesh, direction="INVERSE")
    middle, half, pole = np.nan_to_num(x[_MESH // 2, _MESH // 2], posinf=0), turn / 2 - 1e-9, turn / 4
    if not np.isfinite([x, y]).all():  # The corners of a world map are off the globe.
        return middle - half, -pole, middle + half, pole
    x = (x - middle + turn / 2) % turn - turn / 2
    across, up = (max(np.abs(np.diff(each, axis=axis)).max() for axis in (0, 1)) for each in (x, y))
    west, east = max(x.min() - across, -half), min(x.max() + across, half)
    return middle + west, max(y.min() - up, -pole), middle + east, min(y.max() + up, pole)


def _within(tree: shapely.STRtree, box: Box, turn: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the indices of the shapes that reach into the box at any turn, and their parts within it."""
    found: dict[int, shapely.Geometry] = {}
    for shift in np.array([(turns * turn, 0) for turns in range(-2, 3)]):
        window = shapely.box(*box + np.tile(shift, 2))
        near = tree.query(window)
        parts = tree.geometries[near]
        is_cut = ~shapely.covers(window, shapely.envelope(parts))
        parts[is_cut] = shapely.clip_by_rect(made_valid(parts[is_cut]), *window.bounds)
        parts = shapely.transform(parts, lambda xy, shift=shift: xy - shift)
        is_left = ~shapely.is_empty(parts)
        for index, part in zip(near[is_left].tolist(), parts[is_left], strict=True):
            found[index] = shapely.union(*made_valid([found[index], part])) if index in found else part
    near = np.array(sorted(found), int)
    return near, np.array([found[index] for index in near.tolist()], object)


def _joined(shapes: np.ndarray, turn: float) -> np.ndarray:
    """Mends the polygons whose sides jump across the date line, so that they run on past it."""
    if not turn:
        return shapes
    west, _, east, _ = shapely.bounds(shapes).T
    shapes = shapes.copy()
    for index in np.flatnonzero((east - west > turn * 5 / 6) & (shapely.get_dimensions(shapes) == 2)):
        parts = []
        for polygon in shapely.get_parts(shapely.get_parts(shapes[index])):
            if len(rings := [_enclosed(ring, turn) for ring in shapely.get_rings(polygon)]):
                holes = [shapely.affinity.translate(hole, x) for hole in rings[1:] for x in (-turn, 0, turn)]
                parts.append(rings[0].difference(shapely.union_all(holes)))
        shapes[index] = shapely.union_all(parts)
    return shapes


def _enclosed(ring: shapely.LinearRing, turn: float) -> shapely.Geometry:
    """Returns what a ring encloses, if a side between the two ends of the map takes the short way."""
    x, y = shapely.get_coordinates(ring).T
    onward, jumps = np.unwrap(x, turn * 5 / 6, period=turn), np.abs(np.diff(x))
    # A box around most of the world has such sides too. They span a whole turn, or it would be a tall sliver.
    crosses = ((jumps > turn * 5 / 6) & (jumps < turn * (1 - 1e-9))).any()
    if crosses and np.ptp(y) < max(turn / 9, np.ptp(onward)):
        x = onward
    if abs(x[-1] - x[0]) > turn / 2:  # It goes round a pole.
        x, y = np.append(x, x[[-1, 0]]), np.append(y, [np.copysign(turn / 4, y.mean())] * 2)
    return made_valid(shapely.Polygon(np.column_stack([x, y])))


def _densified(shapes: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    """Adds vertices along long sides, which are not straight in another CRS."""
    metres = _EQUATOR / _turn(crs) if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
    return shapely.segmentize(shapes, np.fmax(shapely.length(shapes) / _MOST_SIDES, _SIDE_METRES / metres))


def made_valid(shapes: object) -> np.ndarray:
    return shapely.make_valid(shapes, method="structure", keep_collapsed=False)

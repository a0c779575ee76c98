"""Counts the area and the objects of each class in one pass over a map, in all and by zone."""

from typing import NamedTuple

import exactextract
import numpy as np
import shapely
from exactextract.raster import NumPyRasterSource
from jaxtyping import Float, Int

from cdjax.evaluation.areas.maps import ChangeMap, PolygonMap, centres_of
from cdjax.evaluation.areas.zones import Zones
from cdjax.imagery import IGNORED, UNCHANGED, Grid, Window, pixel_areas
from cdjax.imagery.writers.rasters import Strip
from cdjax.inference.polygons.objects import ObjectFinder, Objects, equal_runs

_LARGEST, _MOST_SPRAWLING = 6, 0.15
_SPRAWL = 22
"""An object sprawls if its convex hull's squared perimeter is over this times its area. A square has 16."""
_WIDEST_BLOCK, _TOLERATED_STEP = 1024, 0.002
_MOST_TRACED, _PIXELS_AN_OUTLINE = 2**24, 2**11
"""Outlines are slow to trace, and a sample shows whether objects look merged. Its cost is in pixels."""
_STATISTICS = ["unique", "weighted_frac", "weighted_sum"]


class Census:
    """Counts objects by class and zone, keeps the largest, and judges whether they look merged."""

    def __init__(self, zones: Zones, changes: list[int]) -> None:
        self._zones, self._changes, self._outlined, self._sprawling = zones, changes, 0.0, 0.0
        self.counts = np.zeros((1 + len(zones.names), 256), int)
        """Row 0 is the whole map, and the zones follow. An object is in the zone that holds its centre."""
        self.largest = np.empty((0, 4))
        """Each row is a change's area, its class's number, and its centre's column and row."""

    def add(self, objects: Objects) -> None:
        np.add.at(self.counts[0], objects.numbers, 1)
        if self._zones.names:
            zone, held = self._zones.holding(objects.centres)
            np.add.at(self.counts, (zone + 1, objects.numbers[held]), 1)
        rows = np.column_stack([objects.area, objects.numbers, objects.centres])
        rows = np.vstack([self.largest, rows[np.isin(objects.numbers, self._changes)]])
        self.largest = rows[np.argsort(-rows[:, 0])[:_LARGEST]]
        areas, hulls = shapely.area(objects.outlines), shapely.length(shapely.convex_hull(objects.outlines))
        self._outlined += areas.sum()
        self._sprawling += areas[hulls**2 > _SPRAWL * areas].sum()

    def looks_merged(self) -> bool:
        """Tells whether much area lies in long or branching objects, as rows of merged houses are."""
        return bool(self._sprawling > _MOST_SPRAWLING * self._outlined)


class Counts(NamedTuple):
    """The totals are indexed by class or by stratum. Region 0 is the whole map, and the zones follow."""

    areas: Float[np.ndarray, "regions 256"]
    pixels: Int[np.ndarray, "256"]
    at_places: Int[np.ndarray, "places"]
    objects: Census


def count(mapped: ChangeMap, zones: Zones, places: Float[np.ndarray, "places 2"] | None = None) -> Counts:
    """Counts a map by class. With `places` (columns and rows), counts by stratum and notes each place's."""
    grid, shape, finder = mapped.grid, (1 + len(zones.names), 256), ObjectFinder(mapped.grid)
    census, traced = Census(zones, mapped.legend.changes), 0
    columns, rows = np.floor(np.empty((0, 2)) if places is None else places).T
    counts = Counts(np.zeros(shape), np.zeros(256, int), np.full(len(rows), IGNORED), census)
    block, is_in_a_column = _block_width(grid), (columns >= 0) & (columns < grid.width)
    strips = ((each, each.values) for each in mapped.labels()) if places is None else mapped.strata()
    for label, strata in strips:
        strip, weights = Strip(label.top, strata), _weights(grid, label.window, block)
        values, starts, lengths = equal_runs(strata, block)
        row, column = np.divmod(starts, grid.width)
        counts.pixels[:] += np.bincount(values, lengths, 256).astype(int)
        counts.areas[0] += np.bincount(values, lengths * weights[row, column // block], 256)
        counts.areas[1:] += _by_zone(strip, weights, block, zones)
        here = (strip.top <= rows) & (rows < strip.top + len(strata)) & is_in_a_column
        counts.at_places[here] = strata[rows[here].astype(int) - strip.top, columns[here].astype(int)]
        finder.with_outlines = traced < _MOST_TRACED
        census.add(objects := finder.add(label)[1])
        traced += strata.size * bool(len(objects.area)) + _PIXELS_AN_OUTLINE * len(objects.area)

    beyond = shapely.difference(zones.shapes, shapely.box(0, 0, grid.width, grid.height))
    (reaching,) = np.nonzero(shapely.area(beyond))
    centres = centres_of(beyond[reaching])
    counts.areas[1 + reaching, IGNORED] += shapely.area(beyond[reaching]) * pixel_areas(grid, centres)
    counts.areas[1:, IGNORED] += zones.cut_off
    return counts


def count_polygons(mapped: PolygonMap, zones: Zones) -> Counts:
    """Counts polygons by class. Ground that several of one class share counts once."""
    objects, census = mapped.objects, Census(zones, mapped.legend.changes)
    census.add(objects)
    areas, outlines = np.zeros(census.counts.shape), np.array(objects.outlines, object)
    for number in np.unique(objects.numbers):
        parts = shapely.get_parts(shapely.disjoint_subset_union_all(outlines[objects.numbers == number]))
        zone, near = shapely.STRtree(parts).query(zones.shapes, "intersects")
        parts = np.append(shapely.intersection(zones.shapes[zone], parts[near]), parts)
        sizes = shapely.area(parts) * pixel_areas(mapped.grid, centres_of(parts))
        np.add.at(areas[:, number], np.pad(zone + 1, (0, len(parts) - len(zone))), sizes)
    return Counts(areas, np.zeros(256, int), np.zeros(0, int), census)


def _block_width(grid: Grid) -> int:
    """Returns how many pixels of a row can be taken to have the same area."""
    places = np.mgrid[0 : grid.width - 1 : 17j, 0 : grid.height : 17j].reshape(2, -1).T  # type: ignore[misc]
    own, beside = pixel_areas(grid, places), pixel_areas(grid, places + np.array([1, 0]))
    is_on_the_globe = (own > 0) & (beside > 0)
    step = abs(beside[is_on_the_globe] / own[is_on_the_globe] - 1).max(initial=0)
    return max(int(_TOLERATED_STEP / max(step, _TOLERATED_STEP / _WIDEST_BLOCK)), 1)


def _weights(grid: Grid, window: Window, block: int) -> Float[np.ndarray, "rows blocks"]:
    """Returns the area of one pixel, for each row and each block of columns."""
    lefts = np.arange(0, grid.width, block)
    middles = (lefts + np.minimum(lefts + block, grid.width)) / 2
    places = np.stack(np.meshgrid(middles, window.top + 0.5 + np.arange(window.height)), -1)
    return pixel_areas(grid, places.reshape(-1, 2)).reshape(places.shape[:2])


def _by_zone(strip: Strip, weights: np.ndarray, block: int, zones: Zones) -> Float[np.ndarray, "zones 256"]:
    """Returns the strip's areas in each zone. A pixel counts by the share of it that the zone covers."""
    top, _, height, width = strip.window
    areas, box = np.zeros((len(zones.names), 256)), shapely.box(0, top, width, top + height)
    (near,) = np.nonzero(shapely.intersects(zones.shapes, box))
    parts, owners = shapely.get_parts(shapely.intersection(zones.shapes[near], box), return_index=True)
    is_area = shapely.area(parts) > 0
    if is_area.any():
        northward = shapely.transform(parts[is_area], lambda xy: xy * (1, -1) + (0, top + height))
        features = [{"type": "Feature", "geometry": each.__geo_interface__} for each in northward]
        by_block = NumPyRasterSource(weights, 0, 0, block * weights.shape[1], height)
        # Most pixels are unchanged. Skipping them, and taking them as the rest, halves the time.
        others = NumPyRasterSource(strip.values, 0, 0, width, height, nodata=UNCHANGED)
        wholes = exactextract.exact_extract(by_block, features, ["sum"])
        found = exactextract.exact_extract(others, features, _STATISTICS, weights=by_block)
        for zone, whole, feature in zip(near[owners[is_area]], wholes, found, strict=True):
            numbers, shares, total = map(feature["properties"].get, _STATISTICS)
            # exactextract cannot sum the weights alone, so the area comes from the values, which are never 0.
            area = total / (numbers @ shares) if total else 0
            areas[zone, numbers.astype(int)] += shares * area
            areas[zone, UNCHANGED] += max(whole["properties"]["sum"] * block - area, 0)
    return areas

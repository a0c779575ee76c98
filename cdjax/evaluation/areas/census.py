"""Counts a map's objects by class and zone, keeps the largest, and judges whether they look merged."""

import numpy as np
import shapely

from cdjax.evaluation.areas.zones import Zones
from cdjax.inference.polygons.objects import Objects

_LARGEST, _MOST_SPRAWLING = 6, 0.15
_SPRAWL = 22
"""An object sprawls if its convex hull's squared perimeter is over this times its area. A square has 16."""


class Census:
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

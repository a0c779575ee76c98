"""Turns strips of P(change) into a mask and its objects, which are whole across the strips' borders."""

import collections
import dataclasses
from typing import NamedTuple

import cv2
import numpy as np
import rasterio.features
import scipy.sparse
import shapely
from rasterio import Affine

from cdjax.imagery.pairs import IGNORED, UNCHANGED
from cdjax.imagery.readers.areas import pixel_areas
from cdjax.imagery.readers.grid import Grid
from cdjax.outputs.rasters import Strip


class Objects(NamedTuple):
    """Changed pixels that are joined by their sides."""

    pixels: np.ndarray
    area: np.ndarray
    confidence: np.ndarray
    """The mean P(change)."""
    outlines: list[shapely.Geometry]
    """In columns and rows, if they were asked for."""


@dataclasses.dataclass
class _Held:
    """A strip of the mask from which an object may yet be erased."""

    mask: Strip
    parts: np.ndarray
    owners: np.ndarray
    """For each part, its object while that is open and too small, and otherwise 0."""


class ObjectFinder:
    """Keeps only the open objects: those that reach the latest row. Number 0 is always the background."""

    def __init__(self, grid: Grid, threshold: float, min_area: float, with_outlines: bool) -> None:
        self._grid, self._threshold, self._min_area = grid, threshold, min_area
        self._with_outlines = with_outlines
        self._last_row = np.zeros(grid.width, int)
        self._totals = np.zeros((1, 3))
        """Pixels, area and the sum of P(change)."""
        self._pieces: list[tuple[int, shapely.Geometry]] = []
        self._held: collections.deque[_Held] = collections.deque()

    def add(self, strip: Strip) -> tuple[list[Strip], Objects]:
        """The strips of the mask that are now final, and the objects that are now whole."""
        mask = (strip.values > self._threshold).view(np.uint8)
        parts, part_totals = self._parts(strip, mask)
        of_open, of_part = self._join(parts[0], len(part_totals))
        totals = np.zeros((max(of_open.max(), of_part.max()) + 1, 3))
        np.add.at(totals, np.concatenate([of_open, of_part]), np.concatenate([self._totals, part_totals]))

        is_open = np.arange(len(totals)) == 0
        is_open[of_part[parts[-1]]] |= strip.top + len(mask) < self._grid.height
        is_small = totals[:, 1] < self._min_area
        is_whole = ~is_open & ~is_small
        new_number = np.where(is_open, is_open.cumsum() - 1, 0)
        self._last_row, self._totals = new_number[of_part[parts[-1]]], totals[is_open]

        pieces = [(of_open[number], piece) for number, piece in self._pieces]
        pieces += [(of_part[part], piece) for part, piece in self._outlines(strip.top, parts, mask)]
        self._pieces = [(new_number[number], piece) for number, piece in pieces if is_open[number]]
        outlines = _united([(number, piece) for number, piece in pieces if is_whole[number]])

        mask[np.isnan(strip.values)] = IGNORED
        for held in self._held:
            held.owners = of_open[held.owners]
        self._held.append(_Held(Strip(strip.top, mask), parts, of_part))
        final = self._release(erased=is_small & ~is_open, undecided=new_number * is_small)
        pixels, area, confidence = totals[is_whole].T
        return final, Objects(pixels.astype(np.int64), area, confidence / pixels, outlines)

    def _parts(self, strip: Strip, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's part of an object within this strip, and each part's totals."""
        count, parts, boxes, centres = cv2.connectedComponentsWithStats(mask, connectivity=4)
        totals, changed = np.zeros((count, 3)), mask.view(bool)
        totals[1:, 0] = boxes[1:, cv2.CC_STAT_AREA]
        totals[1:, 1] = totals[1:, 0] * pixel_areas(
            self._grid, centres[1:] + np.array((0.5, strip.top + 0.5))
        )
        totals[:, 2] = np.bincount(parts[changed], strip.values[changed], count)
        return parts, totals

    def _join(self, first_row: np.ndarray, count: int) -> list[np.ndarray]:
        """Numbers the objects anew. Returns the number of each open one, and that of each part."""
        opened, touching = len(self._totals), (self._last_row > 0) & (first_row > 0)
        links = np.append(self._last_row[touching], 0), opened + np.append(first_row[touching], 0)
        graph = scipy.sparse.coo_array((np.ones(len(links[0])), links), shape=(opened + count,) * 2)
        return np.split(scipy.sparse.csgraph.connected_components(graph, directed=False)[1], [opened])

    def _outlines(self, top: int, parts: np.ndarray, mask: np.ndarray) -> list[tuple[int, shapely.Geometry]]:
        if not (self._with_outlines and mask.any()):
            return []
        shapes = rasterio.features.shapes(parts, mask, transform=Affine.translation(0, top))
        return [(int(part), shapely.geometry.shape(shape)) for shape, part in shapes]

    def _release(self, erased: np.ndarray, undecided: np.ndarray) -> list[Strip]:
        for held in self._held:
            if erased[held.owners].any():
                held.mask.values[erased[held.owners][held.parts]] = UNCHANGED
            held.owners = undecided[held.owners]
        final = []
        while self._held and not self._held[0].owners.any():
            final.append(self._held.popleft().mask)
        return final


def _united(pieces: list[tuple[int, shapely.Geometry]]) -> list[shapely.Geometry]:
    """One polygon for each number, in their order. Whole-numbered corners make the union exact."""
    by_number = collections.defaultdict(list)
    for number, piece in pieces:
        by_number[number].append(piece)
    return [
        shapely.union_all(its).simplify(0) if len(its) > 1 else its[0] for _, its in sorted(by_number.items())
    ]

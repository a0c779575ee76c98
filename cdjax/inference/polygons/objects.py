"""Finds the objects of a map that comes in strips: joins them across borders, and splits those that touch."""

import collections
import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cv2
import numpy as np
import rasterio.features
import scipy.ndimage
import scipy.sparse
import shapely
import skimage.morphology
import skimage.segmentation
from etils import epy
from rasterio import Affine

from cdjax.imagery import UNCHANGED, Grid, is_marked, pixel_areas
from cdjax.imagery.writers.rasters import STRIP_HEIGHT, Strip, with_neighbours
from cdjax.inference.engine import marked

_PIXELS, _AREA, _CONFIDENCE, _COLUMN, _ROW, _CLASS = range(6)
_DEPTH = 0.5
"""The logit must dip this far between two peaks for them to be two objects."""
_SUREST = 0.99
"""Probabilities are clipped to this, since higher ones say nothing about outlines."""


class Objects(NamedTuple):
    """An object is a set of pixels of one class, joined by their sides. Each field has one entry for each."""

    pixels: np.ndarray
    area: np.ndarray
    confidence: np.ndarray
    """The mean probability of each object's pixels."""
    numbers: np.ndarray
    """The number of each object's class."""
    centres: np.ndarray
    outlines: list[shapely.Geometry]
    """They are empty unless asked for. Outlines and centres are in columns and rows."""


@dataclasses.dataclass
class _Held:
    """A strip of the mask is held back while a small object may yet be erased from it."""

    mask: Strip
    parts: np.ndarray
    owners: np.ndarray
    """For each part, its object while that is open and too small, and otherwise 0."""


class ObjectFinder:
    """The finder remembers only open objects, which reach the latest row. Number 0 is the background."""

    def __init__(self, grid: Grid, min_area: float = 0, with_outlines: bool = False) -> None:
        self._grid, self._min_area, self.with_outlines = grid, min_area, with_outlines
        self._last_row, self._last_kinds = np.zeros((2, grid.width), int)
        self._totals = np.zeros((1, 6))  # For each open object, the sums over its pixels.
        self._pieces: list[tuple[int, shapely.Geometry]] = []
        self._held: collections.deque[_Held] = collections.deque()

    def add(
        self, mask: Strip, probability: np.ndarray | None = None, basins: np.ndarray | None = None
    ) -> tuple[list[Strip], Objects]:
        """Takes the next strip, and returns the strips that are now final and the objects that are now whole.

        The mask is a label. Pixels in different `basins` are of different objects.
        """
        kinds = mask.values * is_marked(mask.values)
        kinds = kinds if basins is None else kinds + 256 * basins * (kinds > 0)
        parts, part_totals = self._parts(mask.top, kinds, probability)
        of_open, of_part = self._join(parts[0], kinds[0], len(part_totals))
        totals = np.zeros((max(of_open.max(), of_part.max()) + 1, 6))
        np.add.at(totals, np.concatenate([of_open, of_part]), np.concatenate([self._totals, part_totals]))

        is_open = np.arange(len(totals)) == 0
        is_open[of_part[parts[-1]]] |= mask.top + len(kinds) < self._grid.height
        is_small = totals[:, _AREA] < self._min_area
        is_whole = ~is_open & ~is_small
        new_number = np.where(is_open, is_open.cumsum() - 1, 0)
        self._last_row, self._last_kinds = new_number[of_part[parts[-1]]], kinds[-1]
        self._totals = totals[is_open]

        pieces = [(of_open[number], piece) for number, piece in self._pieces]
        pieces += [(of_part[part], piece) for part, piece in self._outlines(mask.top, parts)]
        self._pieces = [(new_number[number], piece) for number, piece in pieces if is_open[number]]
        outlines = _united([(number, piece) for number, piece in pieces if is_whole[number]])

        for held in self._held:
            held.owners = of_open[held.owners]
        self._held.append(_Held(mask, parts, of_part))
        final = self._release(erased=is_small & ~is_open, undecided=new_number * is_small)
        sums = totals[is_whole]
        means = sums / sums[:, [_PIXELS]]
        pixels, numbers = sums[:, _PIXELS].astype(np.int64), means[:, _CLASS].round().astype(int)
        centres = means[:, [_COLUMN, _ROW]]
        return final, Objects(pixels, sums[:, _AREA], means[:, _CONFIDENCE], numbers, centres, outlines)

    def first_open_row(self) -> float:
        """Returns the top row of the objects that are still open. It needs `with_outlines`."""
        return min((piece.bounds[1] for _, piece in self._pieces), default=np.inf)

    def _parts(
        self, top: int, kinds: np.ndarray, probability: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Numbers a strip's connected parts. Returns each pixel's part, and each part's totals."""
        kind, starts, lengths = equal_runs(kinds)
        kind, width = kind.astype(int), kinds.shape[1]

        # Of two runs that touch, one starts beside the other. Node 0 gathers the background.
        nodes = np.arange(1, len(starts) + 1)
        links = [np.stack([nodes, 0 * nodes])[:, kind == 0]]
        for beside in (starts - width, starts + width):
            other = np.searchsorted(starts, beside, "right") - 1
            touches = (beside >= 0) & (beside < kinds.size) & (kind[other] == kind)
            links.append(np.stack([nodes, other + 1])[:, touches])
        one, other = np.concatenate(links, 1)
        of_run = components(one, other, len(starts) + 1)[1:]

        rows, columns = np.divmod(starts, width)
        totals = np.zeros((of_run.max() + 1, 6))
        means = {_PIXELS: 1, _COLUMN: columns + lengths / 2, _ROW: top + rows + 0.5, _CLASS: kind % 256}
        for index, mean in means.items():
            totals[:, index] = np.bincount(of_run, lengths * mean * (kind > 0))
        centres = totals[1:, [_COLUMN, _ROW]] / totals[1:, [_PIXELS]]
        totals[1:, _AREA] = totals[1:, _PIXELS] * pixel_areas(self._grid, centres)
        parts = np.repeat(of_run, lengths).reshape(kinds.shape)
        if probability is not None:
            totals[:, _CONFIDENCE] = np.bincount(parts[marked := kinds > 0], probability[marked], len(totals))
        return parts, totals

    def _join(self, first_row: np.ndarray, first_kinds: np.ndarray, count: int) -> list[np.ndarray]:
        """Numbers the objects anew. Returns the number of each open one, and that of each part."""
        opened, touching = len(self._totals), (self._last_kinds == first_kinds) & (first_row > 0)
        links = np.append(self._last_row[touching], [0]), opened + np.append(first_row[touching], [0])
        return np.split(components(*links, opened + count), [opened])

    def _outlines(self, top: int, parts: np.ndarray) -> list[tuple[int, shapely.Geometry]]:
        if not (self.with_outlines and parts.any()):
            return []
        shapes = rasterio.features.shapes(parts, parts > 0, transform=Affine.translation(0, top))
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


def equal_runs(pixels: np.ndarray, block: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the value, flat start and length of each run of equal pixels. Runs are far fewer than pixels.

    A run ends with its row, and with each `block` of columns.
    """
    is_start = np.ones(pixels.shape, bool)
    np.not_equal(pixels[..., 1:], pixels[..., :-1], out=is_start[..., 1:])
    if block:
        is_start[..., ::block] = True
    starts = np.flatnonzero(is_start)
    return pixels.ravel()[starts], starts, np.diff(starts, append=pixels.size)


def components(one: np.ndarray, other: np.ndarray, count: int) -> np.ndarray:
    """Returns the connected component of each of `count` nodes, given links from `one` to `other`."""
    graph = scipy.sparse.coo_array((np.ones(len(one)), (one, other)), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def _united(pieces: list[tuple[int, shapely.Geometry]]) -> list[shapely.Geometry]:
    """Returns one polygon for each number, in their order. Whole-numbered corners make the union exact."""
    by_number = epy.groupby(pieces, key=lambda each: each[0], value=lambda each: each[1])
    groups = (by_number[number] for number in sorted(by_number))
    return [shapely.union_all(group).simplify(0) if len(group) > 1 else group[0] for group in groups]


def with_basins(strips: Iterable[Strip], threshold: float) -> Iterator[tuple[Strip, np.ndarray]]:
    """Yields each strip with the basins of a watershed: numbers that differ between the parts of an object.

    An object that is taller than a strip stays whole. Any other is seen whole from each strip that it
    reaches, so that those agree.
    """
    for strip, around, own in with_neighbours(strips, marked, STRIP_HEIGHT):
        mask = (around > threshold).view(np.uint8)
        _, objects, boxes, _ = cv2.connectedComponentsWithStats(mask, connectivity=4)
        basins = np.zeros(around.shape, np.int32)
        for number, (left, top, width, height, _) in enumerate(boxes.tolist()[1:], 1):
            if height <= STRIP_HEIGHT and top < own.stop and top + height > own.start:
                box = np.s_[top : top + height, left : left + width]
                basins[box] += _basins(around[box], objects[box] == number)
        yield strip, basins[own]


def _basins(probability: np.ndarray, inside: np.ndarray) -> np.ndarray:
    bounded = np.clip(np.nan_to_num(probability), 1e-6, _SUREST)
    height = np.pad(np.where(inside, np.log(bounded / (1 - bounded)), -100), 1, constant_values=-100)
    levelled = skimage.morphology.reconstruction(height - _DEPTH, height)
    peaks, count = scipy.ndimage.label(skimage.morphology.local_maxima(levelled), np.ones((3, 3)))
    if count < 2:
        return np.zeros(inside.shape, np.int32)
    return skimage.segmentation.watershed(-height, peaks, mask=np.pad(inside, 1))[1:-1, 1:-1]

"""Fits the probe to a folder's answers, and maps each tile with it."""

import collections
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cdjax.data.answers import Answer
from cdjax.data.cell_maps import CellMap
from cdjax.data.ground import in_area, window_of
from cdjax.data.placing import Places
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.labels.values import CHANGED, IGNORED, UNCHANGED
from cdjax.labeling.active_learning.features import CELLS, Describer
from cdjax.labeling.active_learning.probe import Design, Probe, Scaling, fit_classes
from cdjax.runtime import progress

FIRST_TILES, MOST_TILES = 96, 1024
"""Questions are chosen from this many tiles at first, and at most. Training takes the latter too."""
_MORE_TILES = 2
"""Each answer adds this many tiles to choose from, so that the first question need not wait for all."""
_CERTAIN = 4
"""A cell that was answered gets this logit, or its negative."""

Cell = tuple[int, int]


class Fitted(NamedTuple):
    """A fit is replaced whole, so that other threads always draw one state of the map."""

    probe: Probe
    class_weights: Float[np.ndarray, "features classes"]
    answered: dict[FilePair, dict[Cell, int]]
    """Each cell has its latest answer, as the number of a label."""


class AnswerMap:
    def __init__(self, places: Places) -> None:
        self.places, self.tiles, self.classes = places, places.tiles, places.classes
        self.bands = places.summary.bands()
        self.described: set[FilePair] = set()
        self._describe = Describer(self.tiles, self.bands)
        self._cells = functools.lru_cache(2 * MOST_TILES)(self._read_cells)
        first = self.tiles[:FIRST_TILES]
        self._scaling = Scaling.of(list(map(self._describe, progress.track(first, "Looking", len(first)))))
        self.fit([])

    def _read_cells(self, tile: FilePair) -> tuple[Design, np.ndarray, np.ndarray]:
        """Returns a tile's cells, which of them have data, and which may be asked about."""
        description, diagonal = self._describe(tile), [cell_centre(tile, (n, n)) for n in range(CELLS)]
        rows, columns = np.transpose(diagonal)
        is_open = self.places.ground.holds(tile.scene, rows[:, None], columns)
        if (inside := in_area(tile)) is not None:
            is_open &= inside[np.ix_(rows - window_of(tile).top, columns - window_of(tile).left)]
        self.described.add(tile)
        return self._scaling(description), description.valid, is_open

    def in_play(self, answered: int) -> list[FilePair]:
        """Returns the tiles that a question is chosen from, after so many answers."""
        return self.tiles[: min(FIRST_TILES + _MORE_TILES * answered, MOST_TILES)]

    def cells(self, tile: FilePair) -> Design:
        return self._cells(tile)[0]

    def place(self, scene: str, row: int, column: int) -> tuple[FilePair, Cell] | None:
        if not (tile := self.places.tile_at(scene, row, column)):
            return None
        top, left, height, width = window_of(tile)
        return tile, (int((row - top + 0.5) * CELLS / height), int((column - left + 0.5) * CELLS / width))

    def fit(self, given: list[Answer]) -> None:
        """Fits the probe anew. The n points of a stroke are much alike, so they count as sqrt(n) answers."""
        sizes = collections.Counter(each.stroke for each in given if each.action)
        latest = {
            place: (self.places.meaning(each.answer), max(sizes[each.stroke], 1) ** -0.5)
            for each in given
            if (place := self.place(*each[:3]))
        }
        answered: dict[FilePair, dict[Cell, int]] = collections.defaultdict(dict)
        for (tile, cell), (meaning, _) in latest.items():
            answered[tile][cell] = meaning
        cells = np.reshape([self.cells(tile)[cell] for tile, cell in latest], (-1, len(self._scaling.mean)))
        meanings, counts = np.reshape(list(latest.values()), (-1, 2)).T
        members = meanings[:, None] == np.arange(1, max(len(self.classes), 1) + 1)
        class_weights = fit_classes(cells[members.any(1)], members[members.any(1)])
        probe = Probe.fit(cells, meanings != UNCHANGED, counts * (meanings != IGNORED))
        self.fitted = Fitted(probe, np.where(members.any(0), class_weights, np.nan), dict(answered))

    def open_logits(self, tile: FilePair) -> Float[np.ndarray, "cells cells"]:
        """Returns the probe's logits, with NaN where there is nothing to ask."""
        cells, valid, is_open = self._cells(tile)
        logits = np.where(valid & is_open, self.fitted.probe.logits(cells), np.nan)
        for cell in self.fitted.answered.get(tile, ()):
            logits[cell] = np.nan
        return logits

    def cell_map(self, tile: FilePair) -> CellMap:
        (cells, valid, _), (probe, class_weights, answered) = self._cells(tile), self.fitted
        logits = np.where(valid, probe.logits(cells), -_CERTAIN).astype(np.float32)
        classes = np.nan_to_num(cells @ class_weights, nan=-np.inf).argmax(-1).astype(np.uint8) + CHANGED
        for cell, meaning in answered.get(tile, {}).items():
            if meaning != IGNORED:
                logits[cell] = -_CERTAIN if meaning == UNCHANGED else _CERTAIN
                classes[cell] = meaning if meaning > 0 else classes[cell]
        return CellMap(logits, classes)


def cell_centre(tile: FilePair, cell: Cell) -> tuple[int, int]:
    """Returns a cell's centre, as a row and a column of the scene."""
    top, left, height, width = window_of(tile)

    def middle(index: int, length: int) -> int:
        first, end = (round(edge * length / CELLS) for edge in (index, index + 1))
        return first + max(end - first - 1, 0) // 2

    return top + middle(cell[0], height), left + middle(cell[1], width)

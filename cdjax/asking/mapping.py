"""The map that a folder's answers give."""

import collections
import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cdjax import progress
from cdjax.asking.features import CELLS, Describer
from cdjax.asking.probe import Design, Probe, Scaling, fit_classes
from cdjax.asking.tiles import Ground, open_tiles, pairs_to_ask_about, window_of
from cdjax.data import answers
from cdjax.data.answers import Answer
from cdjax.data.cell_maps import CellMap
from cdjax.data.discovery.layout import Layout
from cdjax.data.settings import SourceSettings
from cdjax.errors import UserError, name_some
from cdjax.findings import warning
from cdjax.imagery.classes import canonical
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.pairs import CHANGED, IGNORED, UNCHANGED
from cdjax.imagery.readers.grid import Grid

FIRST_TILES, MOST_TILES = 96, 1024
"""How many the first question is chosen from, and how many the last one is, and training learns from."""
_MORE_TILES = 2
"""Each answer brings this many more into play, so that the first question need not wait for all."""
_CERTAIN = 4
"""The log-odds of a cell that was answered."""
_ANY_CLASS = -1
_WORDS = {
    **dict.fromkeys((answers.NO_CHANGE, "no", "unchanged", "false", "0"), UNCHANGED),
    **dict.fromkeys((answers.CHANGE, "yes", "changed", "true", "1"), _ANY_CLASS),
    **dict.fromkeys((answers.UNSURE, ""), IGNORED),
}

Cell = tuple[int, int]


class Fitted(NamedTuple):
    """Replaced whole, so that other threads always draw one state of the map."""

    probe: Probe
    class_weights: Float[np.ndarray, "features classes"]
    answered: dict[FilePair, dict[Cell, int]]
    """Each cell's latest answer, as the number of a label."""


class AnswerMap:
    def __init__(self, layout: Layout, settings: SourceSettings) -> None:
        pairs = pairs_to_ask_about(layout)
        self.ground, (self.tiles, self.summary) = Ground(pairs), open_tiles(pairs, settings)
        self.bands, self.classes = self.summary.bands(), settings.named_classes()
        self.by_scene: dict[str, list[FilePair]] = collections.defaultdict(list)
        for tile in self.tiles:
            self.by_scene[tile.scene].append(tile)
        self.described: set[FilePair] = set()
        self._describe = Describer(self.tiles, self.bands)
        self._cells = functools.lru_cache(2 * MOST_TILES)(self._read_cells)
        self.grid = functools.cache(self._read_grid)
        first = self.tiles[:FIRST_TILES]
        self._scaling = Scaling.of(list(map(self._describe, progress.track(first, "Looking", len(first)))))
        self._meanings = _WORDS | {canonical(name): n for n, name in enumerate(self.classes.names, 1)}
        self.fit([])

    def _read_grid(self, scene: str) -> Grid:
        return self.by_scene[scene][0].grid()

    def _read_cells(self, tile: FilePair) -> tuple[Design, np.ndarray, np.ndarray]:
        """With where it has data, and where it may be asked about."""
        description, diagonal = self._describe(tile), [cell_centre(tile, (n, n)) for n in range(CELLS)]
        rows, columns = np.transpose(diagonal)
        self.described.add(tile)
        return (
            self._scaling(description),
            description.valid,
            self.ground.holds(tile.scene, rows[:, None], columns),
        )

    def in_play(self, answered: int) -> list[FilePair]:
        """The tiles that a question is chosen from, after so many answers."""
        return self.tiles[: min(FIRST_TILES + _MORE_TILES * answered, MOST_TILES)]

    def cells(self, tile: FilePair) -> Design:
        return self._cells(tile)[0]

    def located(self, features: Iterable[answers.Feature]) -> list[Answer]:
        """Those of the file's points that lie on a tile. It warns of the others."""
        found, strays = [], []
        for feature in features:
            scene = str(feature["properties"]["pair"])
            answer = answers.from_feature(feature, self.grid(scene)) if scene in self.by_scene else None
            if answer and self.place(*answer[:3]):
                found.append(answer)
            else:
                strays.append(scene)
        if strays:
            cause = (
                f"{len(strays)} answers lie on no unlabelled ground outside val and test, and are not used"
            )
            progress.say(warning("stray_answers", f"{cause}: {name_some(sorted(set(strays)))}."))
        return found

    def place(self, scene: str, row: int, column: int) -> tuple[FilePair, Cell] | None:
        for tile in self.by_scene.get(scene, ()):
            top, left, height, width = window_of(tile)
            if top <= row < top + height and left <= column < left + width:
                return tile, (
                    int((row - top + 0.5) * CELLS / height),
                    int((column - left + 0.5) * CELLS / width),
                )
        return None

    def meaning(self, answer: str) -> int:
        if canonical(answer) not in self._meanings:
            choices = [*(self.classes.names or [answers.CHANGE]), answers.NO_CHANGE, answers.UNSURE]
            raise UserError(
                f"The answer '{answer}' is none of {', '.join(choices)}. "
                "If it is a class, name all classes with --config.data.classes=NAME,NAME.",
                "unknown_class",
            )
        return self._meanings[canonical(answer)]

    def fit(self, given: list[Answer]) -> None:
        """The n points of a stroke are much alike, and are together worth the root of n answers."""
        sizes = collections.Counter(each.action for each in given if each.action)
        latest = {
            place: (self.meaning(each.answer), max(sizes[each.action], 1) ** -0.5)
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

    def open_leads(self, tile: FilePair) -> Float[np.ndarray, "cells cells"]:
        """The probe's log-odds, and NaN where there is nothing to ask."""
        cells, valid, is_open = self._cells(tile)
        leads = np.where(valid & is_open, self.fitted.probe.lead(cells), np.nan)
        for cell in self.fitted.answered.get(tile, ()):
            leads[cell] = np.nan
        return leads

    def cell_map(self, tile: FilePair) -> CellMap:
        (cells, valid, _), (probe, class_weights, answered) = self._cells(tile), self.fitted
        lead = np.where(valid, probe.lead(cells), -_CERTAIN).astype(np.float32)
        classes = np.nan_to_num(cells @ class_weights, nan=-np.inf).argmax(-1).astype(np.uint8) + CHANGED
        for cell, meaning in answered.get(tile, {}).items():
            if meaning != IGNORED:
                lead[cell] = -_CERTAIN if meaning == UNCHANGED else _CERTAIN
                classes[cell] = meaning if meaning > 0 else classes[cell]
        return CellMap(lead, classes)


def cell_centre(tile: FilePair, cell: Cell) -> tuple[int, int]:
    """As a row and a column of the scene."""
    top, left, height, width = window_of(tile)

    def middle(index: int, length: int) -> int:
        first, end = (round(edge * length / CELLS) for edge in (index, index + 1))
        return first + max(end - first - 1, 0) // 2

    return top + middle(cell[0], height), left + middle(cell[1], width)

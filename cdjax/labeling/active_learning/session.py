"""Runs a session of questions and answers, as `cdjax.questions` returns it."""

import math
import secrets
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from cdjax.data import answers
from cdjax.data.answers import Answer
from cdjax.data.ground import cut, window_of
from cdjax.data.placing import Places
from cdjax.data.roots import open_layout
from cdjax.data.settings import SourceSettings
from cdjax.imagery.file_pair import FilePair
from cdjax.labeling.active_learning import probe
from cdjax.labeling.active_learning.features import CELLS
from cdjax.labeling.active_learning.mapping import AnswerMap, cell_centre
from cdjax.runtime import progress
from cdjax.runtime.errors import require, unknown


class Question(NamedTuple):
    """A question is about the square of side `size` around that row and column, in the pair's pixels."""

    pair: str
    row: int
    column: int
    size: int


class Questions:
    """Asks about one place at a time. Each answer is saved at once, and changes the map."""

    def __init__(self, settings: SourceSettings, seed: int = 0) -> None:
        require(seed >= 0, f"--seed is {seed}. Give 0 or more.")
        self._layout, self._seed = open_layout(settings), seed
        self._places, self._session = Places(self._layout, settings), secrets.token_hex(4)
        self._answers, warnings = self._places.read()
        progress.say(*self._layout.warnings, *self._places.summary.findings(None), *warnings)
        self._map = AnswerMap(self._places)
        self._map.fit(self._answers)

    def __len__(self) -> int:
        """Returns the number of answers. A brush stroke counts as one."""
        return len({each.stroke if each.action else each for each in self._answers})

    def __bool__(self) -> bool:
        return True

    def next(self) -> Question | None:
        """Returns the place whose answer would teach most. It stays until an answer is given or undone."""
        tiles = self._map.in_play(len(self))
        logits = np.stack([self._map.open_logits(tile) for tile in tiles])
        chosen = probe.candidates(logits.ravel(), np.random.default_rng([self._seed, len(self)]))
        if not len(chosen):
            return None
        places = [(tiles[index // CELLS**2], divmod(index % CELLS**2, CELLS)) for index in chosen.tolist()]
        cells = np.array([self._map.cells(tile)[cell] for tile, cell in places])
        tile, cell = places[self._map.fitted.probe.most_informative(cells)]
        return Question(tile.scene, *cell_centre(tile, cell), math.ceil(max(window_of(tile)[2:]) / CELLS))

    def answer(self, question: Question, answer: bool | str | None) -> None:
        """Saves an answer: True for change, False for none, None for unsure, or the name of a class."""
        self.mark(question.pair, [(question.row, question.column)], answer)

    def mark(self, pair: str, pixels: Iterable[tuple[int, int]], answer: bool | str | None) -> None:
        """Gives one answer for those rows and columns, as a click or a brush stroke does."""
        words = {True: answers.CHANGE, False: answers.NO_CHANGE, None: answers.UNSURE}
        self._places.meaning(text := words.get(answer, str(answer)))  # type: ignore[arg-type]
        by_place = {
            self._map.place(pair, int(row), int(column)): (int(row), int(column))
            for row, column in pixels
            if self._places.ground.holds(pair, row, column)
        }
        by_place.pop(None, None)
        remedy = "Choose unlabelled ground outside val and test."
        require(by_place, f"That place in {pair} is not asked about. {remedy}")
        grid, images = self._places.grid(pair), self._places.images(pair)
        with answers.editing(self._places.path) as features:
            strokes = [*map(answers.stroke, features), *(each.stroke for each in self._answers)]
            action = max((number for number, _ in strokes), default=0) + 1
            given = [Answer(pair, *pixel, text, action, self._session) for pixel in by_place.values()]
            features += answers.to_features(given, grid, images)
        self._answers += given
        self._map.fit(self._answers)

    def undo(self) -> None:
        """Takes back the latest answer or stroke that this session knows of, if there is one."""
        if last := max((each.stroke for each in self._answers if each.action), default=None):
            with answers.editing(self._places.path) as features:
                features[:] = [each for each in features if answers.stroke(each) != last]
            self._answers = [each for each in self._answers if each.stroke != last]
            self._map.fit(self._answers)

    def predict(self, pair: str) -> Bool[np.ndarray, "height width"]:
        """Returns the probe's map of any pair in the folder. It is coarse: training gives a finer one."""
        parts = [each for its in self._layout.splits.values() for each in its if isinstance(each, FilePair)]
        if not (own := [each for each in parts if each.scene == pair]):
            raise unknown("pair", pair, {each.scene for each in parts})
        changed = np.zeros(own[0].grid()[:2], bool)
        for tile in cut(own):
            window = window_of(tile)
            changed[window.slices] = self._map.classes.changes[self._map.cell_map(tile).label(*window[2:])]
        return changed

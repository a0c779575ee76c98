"""Runs a session of questions and answers, as `cdjax.questions` returns it."""

import secrets
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from cdjax.data import Places, SourceSettings, answers, open_layout, window_of
from cdjax.data.answers import Answer
from cdjax.imagery.writers.seals import require_output
from cdjax.inference.detector import Detector, File
from cdjax.inference.scenes.jobs import Job
from cdjax.inference.scenes.sinks import Summary
from cdjax.labeling.active_learning import probe
from cdjax.labeling.active_learning.mapping import AnswerMap
from cdjax.runtime import progress, require, unknown, user_path


class Question(NamedTuple):
    """A question is about the square of side `size` around that row and column, in the pair's pixels."""

    pair: str
    row: int
    column: int
    size: int


class Questions:
    """Asks about one place at a time. Each answer is saved at once, and changes the map."""

    def __init__(self, settings: SourceSettings, seed: int = 0, size: float | None = None) -> None:
        require(seed >= 0, f"--seed is {seed}. Give 0 or more.")
        layout, self._seed = open_layout(settings), seed
        self._places, self._session = Places(layout, settings), secrets.token_hex(4)
        self._answers, warnings = self._places.read()
        progress.say(*layout.warnings, *self._places.summary.findings(None), *warnings)
        self.map = AnswerMap(self._places, self._answers, size)

    def __len__(self) -> int:
        """Returns the number of answers. A brush stroke counts as one."""
        return len({each.stroke if each.action else each for each in self._answers})

    def __bool__(self) -> bool:
        return True

    def next(self) -> Question | None:
        """Returns the place whose answer would teach most. It stays until an answer is given or undone."""
        tiles = self.map.in_play(len(self))
        logits = np.stack([self.map.open_logits(tile) for tile in tiles])
        near = probe.candidates(logits.ravel(), np.random.default_rng([self._seed, len(self)]))
        if not len(near):
            return None
        places = [(tiles[at], *cell) for at, *cell in np.transpose(np.unravel_index(near, logits.shape))]
        cells = np.array([self.map.cells(tile)[0].blocks[0][row, column] for tile, row, column in places])
        tile, *cell = places[self.map.fitted.probe.most_informative(cells)]
        row, column = (self.map.kept[cell] + window_of(tile)[:2]).tolist()
        return Question(tile.scene, row, column, self.map.scale.cell)

    def answer(self, question: Question, answer: bool | str | None) -> None:
        """Saves an answer: True for change, False for none, None for unsure, or the name of a class."""
        self.mark(question.pair, [(question.row, question.column)], answer)

    def mark(self, pair: str, pixels: Iterable[tuple[int, int]], answer: bool | str | None) -> None:
        """Gives one answer for those rows and columns, as a click or a brush stroke does."""
        words = {True: answers.CHANGE, False: answers.NO_CHANGE, None: answers.UNSURE}
        self._places.meaning(text := words.get(answer, str(answer)))  # type: ignore[arg-type]
        by_place = {
            self.map.scale.number(int(row), int(column)): (int(row), int(column))
            for row, column in pixels
            if self._places.ground.holds(pair, row, column) and self._places.tile_at(pair, row, column)
        }
        remedy = "Choose unlabelled ground outside val and test."
        require(by_place, f"That place in {pair} is not asked about. {remedy}")
        grid, images, size = self._places.grid(pair), self._places.images(pair), self.map.size
        with answers.editing(self._places.path) as features:
            strokes = [*map(answers.stroke, features), *(each.stroke for each in self._answers)]
            action = max((number for number, _ in strokes), default=0) + 1
            given = [Answer(pair, *pixel, text, action, self._session, size) for pixel in by_place.values()]
            features += answers.to_features(given, grid, images)
        self._answers += given
        self.map.fit(self._answers)

    def undo(self) -> None:
        """Takes back the latest answer or stroke that this session knows of, if there is one."""
        if last := max((each.stroke for each in self._answers if each.action), default=None):
            with answers.editing(self._places.path) as features:
                features[:] = [each for each in features if answers.stroke(each) != last]
            self._answers = [each for each in self._answers if each.stroke != last]
            self.map.fit(self._answers)

    def predict(self, pair: str) -> Bool[np.ndarray, "height width"]:
        """Returns the probe's map of any pair in the folder."""
        if pair not in self.map.pairs:
            raise unknown("pair", pair, self.map.pairs)
        return self.map.classes.changes[self.map.label(pair, self._places.grid(pair).whole)]

    def detector(self) -> Detector:
        """Returns the probe as it is now, to map any images of the same kind."""
        return Detector((), self.map.method(f"a probe that learnt from {len(self):,} answers"))

    def save(self, out: File, *, overwrite: bool = False) -> Summary:
        """Writes the map of the scenes that are asked about: a file for one, and a folder for several."""
        writer, wanted = self.detector()._writer(), {"out": user_path(out)}
        pairs = [self.map.pairs[scene] for scene in self._places.by_scene]
        if len(pairs) == 1:
            jobs = writer.plan(pairs[0].before, pairs[0].after, wanted, overwrite)
        else:
            require_output(wanted["out"], {pair.after.parent for pair in pairs}, is_folder=True)
            jobs = [Job(it.before, it.after, wanted, it.scene, overwrite) for it in pairs]
        targets = dict(job.open(None, pair.options) for job, pair in zip(jobs, pairs, strict=True))
        return writer.write(targets, overwrite)

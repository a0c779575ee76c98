"""Backs the page of `cdjax label`, as a thin layer over `cdjax.questions`."""

import contextlib
import itertools
import shlex
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cdjax.cli.page.subject import Subject, asking, square
from cdjax.data import answers
from cdjax.imagery import IGNORED, FilePair
from cdjax.imagery.pictures import CHANGE_COLOR
from cdjax.imagery.writers.rasters import class_colors
from cdjax.labeling.active_learning.session import Questions
from cdjax.runtime import UserError, progress

_HAZE = (255, 255, 255, 200)
"""This colour covers a tile whose map is still to come."""
_LOOK_BACK = 20


class Labeling(Subject):
    def __init__(
        self,
        questions: Questions,
        root: str,
        prompt: str = "",
        out: Path | None = None,
        overwrite: bool = False,
    ) -> None:
        self._questions, self._map, self._root, self._overwrite = questions, questions.map, root, overwrite
        self.answer, self.mark, self.undo = questions.answer, questions.mark, questions.undo
        names = self._map.classes.names or [answers.CHANGE]
        colors = class_colors(self._map.classes) or [CHANGE_COLOR]
        self._asking = asking(prompt, {name: name for name in names}, answers.NO_CHANGE, answers.UNSURE)
        self._palette = np.array([(0, 0, 0, 0), *((*color, 255) for color in colors), _HAZE], np.uint8)
        self._in_view: list[FilePair] = []
        self._samples: dict[int, np.ndarray] = {}
        """These are samples of the map, by the number of answers that it had."""
        pairs = {name: self._map.pairs[name] for name in sorted(self._map.places.by_scene)}
        self._out = out or Path("change.tif" if len(pairs) == 1 else "maps")
        super().__init__(Path(root).resolve().name, pairs, dict(zip(names, colors, strict=True)))

    def state(self) -> dict[str, Any]:
        question, count = self._questions.next(), len(self._questions)
        now = self._samples[count] = self._map.sample()
        then = self._samples.get(count - _LOOK_BACK)
        return super().state() | {
            **self._asking,
            "question": question and question._asdict(),
            "answers": count,
            "moved": None if then is None else (now ^ then).sum() / max((now | then).sum(), 1),
            "out": str(self._out),
            "quoted": {"root": shlex.quote(self._root), "out": shlex.quote(str(self._out))},
        }

    def save(self) -> dict[str, Any]:
        return self._questions.save(self._out, overwrite=self._overwrite)._asdict()

    def overlay(self, pair: str, level: int, row: int, column: int) -> np.ndarray:
        """Returns a square of the map without waiting. Hazy tiles at full zoom move up the queue."""
        shown = square(level, row, column)
        if level == 0:
            self._in_view += set(self._map.tiles_in(pair, shown)) - self._map.described
        label = self._map.label(pair, shown, 1 << level, wait=False)
        return self._palette[np.where(label == IGNORED, len(self._palette) - 1, label)]

    @contextlib.contextmanager
    def describing(self) -> Iterator[None]:
        """Embeds tiles in the background: the next question's, those seen last, and then the rest."""

        def describe() -> None:
            tried, rest = set(), iter(self._map.tiles)
            while self.is_drawing:
                needed = self._map.in_play(len(self._questions) + 1)
                by_urgency = itertools.chain(needed, reversed(self._in_view), rest)
                if (tile := next((each for each in by_urgency if each not in tried), None)) is None:
                    break
                tried.add(tile)
                try:
                    self._map.cells(tile)
                except UserError as error:
                    progress.say(error.finding)
            self.is_drawing = False

        self.is_drawing, thread = True, threading.Thread(target=describe)
        thread.start()
        try:
            yield
        finally:
            self.is_drawing = False
            thread.join()

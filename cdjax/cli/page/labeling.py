"""Backs the page of `cdjax label`, as a thin layer over `cdjax.questions`."""

import contextlib
import dataclasses
import itertools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from cdjax.cli.page import pictures
from cdjax.cli.page.subject import Subject, asking
from cdjax.data import answers
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.labels.values import IGNORED
from cdjax.imagery.pictures import CHANGE_COLOR
from cdjax.imagery.writers.rasters import class_colors
from cdjax.labeling.active_learning.session import Questions
from cdjax.runtime import progress
from cdjax.runtime.errors import UserError

_HAZE = (255, 255, 255, 200)
"""This colour covers a tile whose map is still to come."""


class Labeling(Subject):
    def __init__(self, questions: Questions, title: str, prompt: str | None = None) -> None:
        self._prompt = prompt
        self._questions, self._map = questions, questions.map
        self.answer, self.mark, self.undo = questions.answer, questions.mark, questions.undo
        self._names = self._map.classes.names or [answers.CHANGE]
        colors = class_colors(self._map.classes) or [CHANGE_COLOR]
        self._palette = np.array([(0, 0, 0, 0), *((*color, 255) for color in colors), _HAZE], np.uint8)
        self._in_view: list[FilePair] = []
        scenes = sorted(self._map.places.by_scene.items())
        pairs = {name: dataclasses.replace(tiles[0], window=None) for name, tiles in scenes}
        super().__init__(title, pairs, dict(zip(self._names, colors, strict=True)))

    def state(self) -> dict[str, Any]:
        question = self._questions.next()
        return super().state() | {
            "question": question and question._asdict(),
            **asking(self._prompt, {name: name for name in self._names}, answers.NO_CHANGE, answers.UNSURE),
            "progress": f"Answers: {len(self._questions)}",
            "can_paint": True,
        }

    def overlay(self, pair: str, level: int, row: int, column: int) -> np.ndarray:
        """Returns a square of the map without waiting. Hazy tiles at full zoom move up the queue."""
        shown = pictures.square(level, row, column)
        if level == 0:
            self._in_view += [
                tile for tile in self._map.tiles_in(pair, shown) if tile not in self._map.described
            ]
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

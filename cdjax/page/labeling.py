"""The page of `cdjax label`, a thin layer over `cdjax.questions`."""

import contextlib
import dataclasses
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from cdjax import progress
from cdjax.asking.session import Question, Questions
from cdjax.asking.tiles import window_of
from cdjax.data import answers
from cdjax.errors import UserError
from cdjax.outputs.rasters import class_colors
from cdjax.page import pictures
from cdjax.page.subject import Subject, choices
from cdjax.reports.pictures import CHANGE_COLOR


class Labeling(Subject):
    def __init__(self, questions: Questions, title: str) -> None:
        self._questions, self._map, self._is_drawing = questions, questions._map, False
        self._names = self._map.classes.names or [answers.CHANGE]
        colors = class_colors(self._map.classes) or [CHANGE_COLOR]
        self._palette = np.array([(0, 0, 0, 0), *((*color, 255) for color in colors)], np.uint8)
        scenes = sorted(self._map.by_scene.items())
        pairs = {name: dataclasses.replace(tiles[0], window=None) for name, tiles in scenes}
        super().__init__(title, pairs, self._map.bands, dict(zip(self._names, colors, strict=True)))

    def state(self) -> dict[str, Any]:
        question = self._questions.next()
        return super().state() | {
            "question": question and question._asdict(),
            "choices": choices({name: name for name in self._names}, answers.NO_CHANGE, answers.UNSURE),
            "progress": f"Answers: {len(self._questions)}",
            "can_paint": True,
        }

    def answer(self, question: Question, answer: str) -> None:
        self._questions.answer(question, answer)

    def mark(self, pair: str, pixels: list[tuple[int, int]], answer: str) -> None:
        self._questions.mark(pair, pixels, answer)

    def undo(self) -> None:
        self._questions.undo()

    def overlay(self, pair: str, level: int, row: int, column: int) -> np.ndarray:
        """From afar it shows only the tiles that are described already, so that it never takes long."""
        shown, label = pictures.square(level, row, column), np.zeros((pictures.SIDE,) * 2, np.uint8)
        for tile in self._map.by_scene[pair]:
            if (own := window_of(tile)).overlaps(shown) and (level == 0 or tile in self._map.described):
                top, left = (own.top - shown.top) >> level, (own.left - shown.left) >> level
                bottom, right = (
                    (part.stop - start) >> level for part, start in zip(own.slices, shown[:2], strict=True)
                )
                if bottom > top and right > left:
                    part = self._map.cell_map(tile).label(bottom - top, right - left)[
                        max(-top, 0) :, max(-left, 0) :
                    ]
                    canvas = label[max(top, 0) : bottom, max(left, 0) : right]
                    canvas[:] = part[: canvas.shape[0], : canvas.shape[1]]
        return self._palette[label]

    def is_drawing(self) -> bool:
        return self._is_drawing

    @contextlib.contextmanager
    def describing(self) -> Iterator[None]:
        """Meanwhile describes the other tiles, in the order in which the questions will need them."""

        def describe() -> None:
            for tile in self._map.tiles:
                if self._is_drawing:
                    try:
                        self._map.cells(tile)
                    except UserError as error:
                        progress.say(error.finding)
            self._is_drawing = False

        self._is_drawing, thread = True, threading.Thread(target=describe)
        thread.start()
        try:
            yield
        finally:
            self._is_drawing = False
            thread.join()

"""Defines what the server needs of the thing that a page shows."""

import functools
from typing import Any

import numpy as np

from cdjax.cli.page import pictures
from cdjax.imagery.bands import Bands
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.pictures import Color
from cdjax.labeling.active_learning.session import Question
from cdjax.runtime.errors import UserError


class Subject:
    """A subject is some pairs and their map. One that asks questions also overrides the actions."""

    def __init__(
        self, title: str, pairs: dict[str, FilePair], bands: Bands, legend: dict[str, Color]
    ) -> None:
        self.title, self.pairs, self.legend = title, pairs, legend
        self.size = functools.cache(lambda name: pairs[name].header()[:2])
        self.dates = pictures.pyramid(
            lambda name, window: pictures.dates(pairs[name], bands, window), self.size
        )

    def overlay(self, pair: str, level: int, row: int, column: int) -> np.ndarray | None:
        """Returns a square of the map, as RGBA."""
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        return {"title": self.title, "legend": list(self.legend.items()), "choices": []}

    def is_drawing(self) -> bool:
        """Returns whether parts of the map are still to come."""
        return False

    def answer(self, question: Question, answer: str) -> None:
        raise UserError("This page asks nothing. Use `cdjax label`, or add --points.")

    def mark(self, pair: str, pixels: list[tuple[int, int]], answer: str) -> None:
        raise UserError("This map cannot be corrected here. Use `cdjax label`.")

    def undo(self) -> None:
        raise UserError("This page asks nothing. Use `cdjax label`, or add --points.")


def choices(marked: dict[str, str], unmarked: str, unsure: str) -> list[dict[str, str]]:
    """Lists the page's buttons. `marked` maps each class's answer to its text. The first nine get keys."""
    keys = ["y"] if len(marked) == 1 else [*"123456789", *[""] * len(marked)]
    listed = [(answer, text, key) for (answer, text), key in zip(marked.items(), keys, strict=False)]
    listed += [(unmarked, "no change", "n"), (unsure, "unsure", "u")]
    return [{"answer": answer, "text": text, "key": key} for answer, text, key in listed]

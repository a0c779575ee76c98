"""Defines what the server needs of the thing that a page shows."""

import functools
from typing import Any

import numpy as np

from cdjax.cli.page import pictures
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.pairs import Window
from cdjax.imagery.pictures import Color
from cdjax.imagery.stretch import Stretch, measure_stretch, stretched, true_color


class Subject:
    """A subject is some pairs and their map. It may have the actions answer, mark, undo and save."""

    is_drawing = False
    """It is True while parts of the map are still to come."""

    def __init__(self, title: str, pairs: dict[str, FilePair], legend: dict[str, Color]) -> None:
        self.title, self.pairs, self.legend = title, pairs, legend
        self.size = functools.cache(lambda name: pairs[name].header()[:2])
        self._stretches = functools.cache(self._measure_stretches)
        self.dates = pictures.pyramid(self._draw_dates, lambda key: self.size(key[0]))
        """It draws both dates of a key, which is a pair's name and three of its bands."""

    def describe(self, name: str) -> dict[str, Any]:
        """Returns a pair's size, its pixel's in metres, its bands' names, and the three to show at first."""
        metadata, chosen = self.pairs[name].describe(), self.pairs[name].options.bands
        shown = [number - 1 for number in chosen] if len(chosen) == 3 else true_color(metadata)
        names = metadata.colors or [f"band {number + 1}" for number in range(metadata.count)]
        return {"size": self.size(name), "metres": metadata.pixel_size, "bands": names, "shown": shown}

    def _measure_stretches(self, name: str) -> list[Stretch]:
        pair, metadata = self.pairs[name], self.pairs[name].describe()
        patches = [pair.cut(window).read() for window in Window(0, 0, *self.size(name)).spread(256, 4)]
        return [measure_stretch(((raw[:2][date], raw.valid) for raw in patches), metadata) for date in (0, 1)]

    def _draw_dates(self, key: tuple[str, tuple[int, ...]], window: Window) -> pictures.Layers:
        (name, bands), raw = key, self.pairs[key[0]].cut(window).read()
        dates = zip(self._stretches(name), raw[:2], strict=True)
        return np.stack([stretched(image, raw.valid, stretch, bands) for stretch, image in dates])

    def overlay(self, pair: str, level: int, row: int, column: int) -> np.ndarray | None:
        """Returns a square of the map, as RGBA, or None where there is none."""
        return None

    def state(self) -> dict[str, Any]:
        return {"title": self.title, "legend": list(self.legend.items()), "choices": []}


def asking(question: str | None, marked: dict[str, str], unmarked: str, unsure: str) -> dict[str, Any]:
    """Returns the prompt and its buttons. `marked` maps each class's answer to its text. Nine get keys."""
    keys, no = ["y"] if len(marked) == 1 else [*"123456789", *[""] * len(marked)], "no change"
    if question and len(marked) == 1:
        marked, no = dict.fromkeys(marked, "yes"), "no"
    listed = [(answer, text, key) for (answer, text), key in zip(marked.items(), keys, strict=False)]
    listed += [(unmarked, no, "n"), (unsure, "unsure", "u")]
    choices = [{"answer": answer, "text": text, "key": key} for answer, text, key in listed]
    return {"prompt": question or "What happened at the yellow mark?", "choices": choices}

"""Defines what a page shows, and draws it in squares at each zoom. A scene is only ever read by window."""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import cv2
import numpy as np
from jaxtyping import UInt8

from cdjax.imagery import FilePair, Window
from cdjax.imagery.pictures import Color, Stretch, measure_stretch, stretched, true_color

Key = TypeVar("Key", bound=Hashable)

SIDE = 256
_DEEPEST_READ = 2
"""Coarser squares are made of four finer ones, so that no read is larger than 1024 px."""

Layers = UInt8[np.ndarray, "layers height width 4"]


class Subject:
    """A subject is some pairs and their map. It may have the actions answer, mark, undo and save."""

    is_drawing = False
    """It is True while parts of the map are still to come."""

    def __init__(self, title: str, pairs: dict[str, FilePair], legend: dict[str, Color]) -> None:
        self.title, self.pairs, self.legend = title, pairs, legend
        self.size = functools.cache(lambda name: pairs[name].header()[:2])
        self._stretches = functools.cache(self._measure_stretches)
        self.dates = pyramid(self._draw_dates, lambda key: self.size(key[0]))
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

    def _draw_dates(self, key: tuple[str, tuple[int, ...]], window: Window) -> Layers:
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


def square(level: int, row: int, column: int) -> Window:
    """Returns the window of the scene that a square shows. Each level halves the resolution."""
    side = SIDE << level
    return Window(row * side, column * side, side, side)


def pyramid(
    read: Callable[[Key, Window], Layers], size: Callable[[Key], tuple[int, int]]
) -> Callable[[Key, int, int, int], Layers | None]:
    """Returns a cached function from a pair, level, row and column to a square, or None off the scene."""

    @functools.lru_cache(256)
    def shown(pair: Key, level: int, row: int, column: int) -> Layers | None:
        (top, left, side, _), (height, width) = square(level, row, column), size(pair)
        if top >= height or left >= width:
            return None
        if level <= _DEEPEST_READ:
            parts = {(0, 0): read(pair, Window(top, left, min(side, height - top), min(side, width - left)))}
        else:
            corners = itertools.product((0, 1), repeat=2)
            finer = {(y, x): shown(pair, level - 1, 2 * row + y, 2 * column + x) for y, x in corners}
            side, parts = 2 * SIDE, {each: part for each, part in finer.items() if part is not None}
        canvas = np.zeros((len(parts[0, 0]), side, side, 4), np.uint8)
        for (down, across), part in parts.items():
            canvas[:, *Window(down * SIDE, across * SIDE, *part.shape[1:3]).slices] = part
        return np.stack([cv2.resize(each, (SIDE, SIDE), interpolation=cv2.INTER_AREA) for each in canvas])

    return shown

"""Draws the squares that a web map asks for at each zoom. A scene is only ever read by window."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import cv2
import numpy as np
from jaxtyping import UInt8

from cdjax.imagery.pairs import Window

Key = TypeVar("Key", bound=Hashable)

SIDE = 256
_DEEPEST_READ = 2
"""Coarser squares are made of four finer ones, so that no read is larger than 1024 px."""

Layers = UInt8[np.ndarray, "layers height width 4"]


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
            corners = [(down, across) for down in (0, 1) for across in (0, 1)]
            finer = {
                each: shown(pair, level - 1, 2 * row + each[0], 2 * column + each[1]) for each in corners
            }
            side, parts = 2 * SIDE, {each: part for each, part in finer.items() if part is not None}
        canvas = np.zeros((len(parts[0, 0]), side, side, 4), np.uint8)
        for (down, across), part in parts.items():
            canvas[:, *Window(down * SIDE, across * SIDE, *part.shape[1:3]).slices] = part
        return np.stack([cv2.resize(each, (SIDE, SIDE), interpolation=cv2.INTER_AREA) for each in canvas])

    return shown

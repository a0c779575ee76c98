"""Predictions for the labelled pairs of a split, in which every pixel appears exactly once."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cdjax import progress
from cdjax.data.pairs import Image, Pair, Pixels, Window
from cdjax.inference.predictor import Predictor
from cdjax.models.network import Variables
from cdjax.runtime import devices


class ScoredTile(NamedTuple):
    pair: Pair
    window: Window
    pixels: Pixels
    probability: np.ndarray


def tile_protocol(predictor: Predictor) -> dict[str, int]:
    return {"size": predictor.tile_size, "overlap": 0, "downscale": predictor.downscale}


def predict_split(
    predictor: Predictor, variables: Variables, read: Callable[[Pair], Pixels], pairs: Sequence[Pair]
) -> Iterator[ScoredTile]:
    def tiles() -> Iterator[tuple[Image, Image, tuple[Pair, Window, Pixels]]]:
        for pair in progress.track(pairs, "Scoring", len(pairs)):
            pixels = read(pair)
            for window in Window(0, 0, *pixels.label.shape).tiles(predictor.tile_size):
                tile = Pixels(*(array[window.slices] for array in pixels))
                yield tile.before, tile.after, (pair, window, tile)

    for probability, tag in predictor.stream(variables, tiles(), devices.tiles_at_once()):
        yield ScoredTile(*tag, probability)

"""Predictions for the labelled pairs of a split, in which every pixel appears exactly once."""

import collections
import concurrent.futures
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cdjax import progress
from cdjax.cores import usable_cores
from cdjax.imagery.pairs import Image, Pair, Pixels, Window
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
        for pair, pixels in progress.track(_read_ahead(read, pairs), "Scoring", len(pairs)):
            for window in Window(0, 0, *pixels.label.shape).tiles(predictor.tile_size):
                tile = Pixels(*(array[window.slices] for array in pixels))
                yield tile.before, tile.after, (pair, window, tile)

    for probability, tag in predictor.stream(variables, tiles(), devices.tiles_at_once()):
        yield ScoredTile(*tag, probability)


def _read_ahead(read: Callable[[Pair], Pixels], pairs: Sequence[Pair]) -> Iterator[tuple[Pair, Pixels]]:
    threads = min(usable_cores(), 8)
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        ahead = collections.deque(pool.submit(read, pair) for pair in pairs[:threads])
        for number, pair in enumerate(pairs, threads):
            ahead.extend(pool.submit(read, later) for later in pairs[number : number + 1])
            yield pair, ahead.popleft().result()

"""Describes each tile as a grid of cells: what each looks like, and how much a label there would teach."""

import itertools
import math
import statistics
from collections.abc import Sequence

import cv2
import numpy as np
from jaxtyping import Float

from cdjax.imagery.bands import Bands
from cdjax.imagery.labels.values import IGNORED
from cdjax.imagery.model_input import ModelInput
from cdjax.imagery.pairs import Pair, Pixels
from cdjax.inference import engine
from cdjax.inference.decisions import marked
from cdjax.inference.saved import SavedModel
from cdjax.inference.scenes.sinks import joined
from cdjax.inference.sources import pair_source
from cdjax.inference.tiles.ensemble import Ensemble
from cdjax.labeling.embedding import Embedding, pictures_of, resized, seen_size, unit_length
from cdjax.runtime import progress

_COMPONENTS, _TILES_FOR_COMPONENTS, _MOST_CELLS_A_SIDE = 48, 48, 18


def describe_cells(
    tiles: Sequence[Pair], sizes: Sequence[tuple[int, int]], bands: Bands, embedding: Embedding
) -> tuple[Float[np.ndarray, "tiles h w channels"], Float[np.ndarray, "tiles h w"]]:
    """Returns both dates' principal components, and their cosine distance, which is NaN without data."""
    height, width = map(statistics.median_low, zip(*sizes, strict=True))
    size = seen_size(width, height)

    def embed(tile: Pair) -> tuple[np.ndarray, np.ndarray]:
        raw = tile.without_label().read()
        pictures = (cv2.resize(each, size, interpolation=cv2.INTER_AREA) for each in pictures_of(raw, bands))
        dates = unit_length(np.stack([_pooled(embedding(picture)) for picture in pictures], -2))
        distance = 1 - dates.prod(-2).sum(-1)
        if raw.valid is not None:
            distance[resized(raw.valid.astype(np.float32), *distance.shape) <= 0.99] = np.nan
        return dates, distance

    # A sample from all over comes first, so that the others can be reduced as soon as they are read.
    order = np.random.default_rng(0).permutation(len(tiles))
    embedded = (embed(tiles[index]) for index in progress.track(order, "Looking at the tiles", len(tiles)))
    sample = list(itertools.islice(embedded, _TILES_FOR_COMPONENTS))
    points = np.concatenate([dates.reshape(-1, dates.shape[-1]) for dates, _ in sample])
    mean, axes = points.mean(0), np.linalg.eigh(np.cov(points.T))[1][:, -_COMPONENTS:].astype(np.float32)

    grid = sample[0][1].shape
    features = np.empty((len(tiles), *grid, 2 * _COMPONENTS), np.float16)
    distances = np.empty((len(tiles), *grid), np.float32)
    for (dates, distance), index in zip(itertools.chain(sample, embedded), order, strict=True):
        features[index], distances[index] = ((dates - mean) @ axes).reshape(*grid, -1), distance
    return features, distances


def uncertainty(
    model: SavedModel, fit: ModelInput, tiles: Sequence[Pair], side: int, grid: tuple[int, ...], zoom: float
) -> Float[np.ndarray, "tiles h w"]:
    """Returns how near to its threshold the model is in each cell, from 0 to 1.

    `side` is that of most tiles, which the model sees `zoom` times as large.
    """

    def read(tile: Pair) -> Pixels:
        before, after = (_zoomed(date, zoom) for date in fit(tile.without_label().read()))
        return Pixels(before, after, np.full(before.shape[:2], IGNORED, np.uint8))

    def sink(_: Pair, parts: engine.Predictions) -> np.ndarray:
        change = joined((part.window, marked(probability)) for part, probability in parts)
        nearness = np.minimum(change / threshold, (1 - change) / (1 - threshold))
        return resized(nearness.astype(np.float32), *grid)

    unit = 32 * model.predictor.downscale
    size, threshold = math.ceil(side * zoom / unit) * unit, np.clip(model.threshold, 0.01, 0.99)
    return np.stack(engine.run(pair_source(tiles, read, size), Ensemble([model], size), sink))


def _zoomed(image: np.ndarray, zoom: float) -> np.ndarray:
    if zoom == 1:
        return image
    size = [max(round(length * zoom), 1) for length in image.shape[:2]]
    return resized(image.astype(np.float32), *size).astype(image.dtype)


def _pooled(features: np.ndarray) -> np.ndarray:
    """Averages squares of cells, so that a large tile takes no more memory than a small one."""
    factor = min(math.ceil(max(features.shape[:2]) / _MOST_CELLS_A_SIDE), *features.shape[:2])
    height, width = (length // factor for length in features.shape[:2])
    squares = features[: height * factor, : width * factor].reshape(height, factor, width, factor, -1)
    return squares.mean((1, 3))

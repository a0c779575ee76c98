"""Describes tiles as grids of cells, and chooses the tiles that show the most kinds of interesting cell."""

import math
import statistics
import warnings
from collections.abc import Sequence

import numpy as np
import scipy.cluster.vq
from jaxtyping import Bool, Float

from cdjax.data.batches.zoom import Zoom
from cdjax.imagery.bands import Bands
from cdjax.imagery.labels.values import IGNORED
from cdjax.imagery.model_input import ModelInput
from cdjax.imagery.pairs import Pair, Pixels, Raw
from cdjax.inference import engine
from cdjax.inference.decisions import marked
from cdjax.inference.saved import SavedModel
from cdjax.inference.scenes.sinks import joined
from cdjax.inference.sources import pair_source
from cdjax.inference.tiles.ensemble import Ensemble
from cdjax.labeling.embedding import Comparer, Embedding, Pictures, pictures_of, resized, seen_size
from cdjax.runtime import progress

_COMPONENTS, _TILES_FOR_COMPONENTS, _MOST_CELLS_A_SIDE = 48, 48, 18
_KINDS, _INTERESTING_SHARE, _CLUSTERED = 120, 0.1, 20_000


def describe_cells(
    tiles: Sequence[Pair], sizes: Sequence[tuple[int, int]], bands: Bands, embedding: Embedding
) -> tuple[Float[np.ndarray, "tiles h w channels"], Float[np.ndarray, "tiles h w"]]:
    """Returns both dates' principal components, and the angle between them, which is NaN without data."""
    height, width = map(statistics.median_low, zip(*sizes, strict=True))
    size = seen_size(width, height)[::-1]

    def pictures(raw: Raw) -> Pictures:
        return np.stack([resized(each, *size) for each in pictures_of(raw, bands)])

    def describe(tile: Pair) -> np.ndarray:
        cells = compare(pictures(raw := tile.without_label().read()))
        if raw.valid is not None:
            cells[resized(raw.valid.astype(np.float32), *cells.shape[:2]) <= 0.99, -1] = np.nan
        return cells

    some = np.random.default_rng(0).permutation(len(tiles))[:_TILES_FOR_COMPONENTS]
    sample = [pictures(tiles[index].without_label().read()) for index in some]
    compare = Comparer(embedding, sample, _COMPONENTS, _MOST_CELLS_A_SIDE)
    cells = np.stack(list(map(describe, progress.track(tiles, "Looking at the tiles", len(tiles)))))
    return cells[..., :-1], cells[..., -1].astype(np.float32)


def uncertainty(
    model: SavedModel, fit: ModelInput, tiles: Sequence[Pair], side: int, grid: tuple[int, ...], zoom: float
) -> Float[np.ndarray, "tiles h w"]:
    """Returns how near to its threshold the model is in each cell, from 0 to 1.

    `side` is that of most tiles, which the model sees `zoom` times as large.
    """

    def read(tile: Pair) -> Pixels:
        dates = fit(tile.without_label().read())
        size = [max(round(length * zoom), 1) for length in dates[0].shape[:2]]
        before, after = (resized(date.astype(np.float32), *size).astype(date.dtype) for date in dates)
        return Pixels(before, after, np.full(before.shape[:2], IGNORED, np.uint8))

    def sink(_: Pair, parts: engine.Predictions) -> np.ndarray:
        change = joined((part.window, marked(probability)) for part, probability in parts)
        nearness = np.minimum(change / threshold, (1 - change) / (1 - threshold))
        return resized(nearness.astype(np.float32), *grid)

    unit = Zoom.of(model.predictor.zoom).unit
    size, threshold = math.ceil(side * zoom / unit) * unit, np.clip(model.threshold, 0.01, 0.99)
    return np.stack(engine.run(pair_source(tiles, read, size), Ensemble([model], size), sink))


def count_kinds(
    features: Float[np.ndarray, "tiles cells channels"],
    interest: Float[np.ndarray, "tiles cells"],
    random: np.random.Generator,
) -> Float[np.ndarray, "tiles kinds"]:
    """Clusters the most interesting tenth of all cells into kinds, and counts them in each tile.

    An interest of NaN marks nodata.
    """
    tiles, cells = np.nonzero(interest >= np.nanquantile(interest, 1 - _INTERESTING_SHARE))
    sample = random.permutation(len(tiles))[:_CLUSTERED]
    points = np.unique(features[tiles[sample], cells[sample]].astype(np.float32), axis=0)
    count = min(_KINDS, len(points))
    with warnings.catch_warnings(action="ignore"):  # SciPy warns of a cluster that is left empty.
        centres, _ = scipy.cluster.vq.kmeans2(points, count, 20, minit="points", seed=random)
    counts = np.zeros((len(features), len(centres)))
    for part in np.array_split(np.arange(len(tiles)), -(-len(tiles) // _CLUSTERED)):
        kinds, _ = scipy.cluster.vq.vq(features[tiles[part], cells[part]].astype(np.float32), centres)
        np.add.at(counts, (tiles[part], kinds), 1)
    return counts


def cover(
    counts: Float[np.ndarray, "tiles kinds"],
    labeled: Sequence[int],
    free: Bool[np.ndarray, "tiles"],
    count: int,
) -> list[int]:
    """Greedily maximises the sum over kinds of sqrt(cells chosen or labelled) x sqrt(cells in all).

    The first root makes each further example worth less, and the second keeps oddities from leading.
    """
    weights, have, free, chosen = np.sqrt(counts.sum(0)), counts[list(labeled)].sum(0), free.copy(), []
    for _ in range(count):
        best = int(np.where(free, np.sqrt(have + counts) @ weights, -1).argmax())
        chosen.append(best)
        have, free[best] = have + counts[best], False
    return chosen

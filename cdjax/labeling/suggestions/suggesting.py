"""Finds the tiles that are most worth labelling: those that show the most kinds of interesting cell."""

import dataclasses
import math
import statistics
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.cluster.vq
from jaxtyping import Bool, Float

from cdjax.data import Layout, SourceSettings, Zoom, free_pairs, is_partly_labeled, open_layout, usable_tiles
from cdjax.data.checks.summary import HELD_OUT, DataSummary
from cdjax.data.discovery.worksheets import is_worksheet
from cdjax.data.splits.choosing import cut_tiles
from cdjax.imagery import IGNORED, Bands, FilePair, Layer, ModelInput, Pair, Pixels, Raw, Window, files_of
from cdjax.imagery.reconciling.dates import TOLERATED_RESOLUTION
from cdjax.inference import engine
from cdjax.inference.engine import marked
from cdjax.inference.saved import SavedModel
from cdjax.inference.scenes.sinks import joined
from cdjax.inference.sources import checked_input, pair_source
from cdjax.inference.tiles.ensemble import Ensemble
from cdjax.labeling.embedding import Comparer, Embedding, Pictures, pictures_of, resized, seen_size
from cdjax.labeling.suggestions import writing
from cdjax.labeling.suggestions.writing import Suggestion
from cdjax.runtime import devices, progress, require

_LARGEST_WHOLE, _FEWEST_WHOLE, _TILE_OF_A_SCENE = 1024, 5, 256
_HELD_OUT_SHARE = 0.15
_BLOCKS = (7, 10)
_MOST_ZOOM = 4
_COMPONENTS, _TILES_FOR_COMPONENTS, _MOST_CELLS_A_SIDE = 48, 48, 18
_KINDS, _INTERESTING_SHARE, _CLUSTERED = 120, 0.1, 20_000


def suggest(
    settings: SourceSettings,
    count: int,
    out: Sequence[Path],
    model: SavedModel | None,
    tile_size: int | None,
    dinov2: bool,
    seed: int,
    overwrite: bool = False,
) -> list[Suggestion]:
    require(count >= 1, f"--count is {count}. Give 1 or more.")
    require(tile_size is None or 32 <= tile_size <= 1024, f"--tile-size is {tile_size}. Give 32 to 1024.")
    require(seed >= 0, f"--seed is {seed}. Give 0 or more.")
    layout = open_layout(settings)
    tiles, is_labeled, summary = _tiles(layout, settings, tile_size)
    waiting = ~is_labeled & np.array([_is_waiting(tile, layout) for tile in tiles], bool)
    if waiting.any():
        progress.say(f"{waiting.sum():,} tiles of an earlier round are not done, and are skipped.")
    is_labeled |= waiting
    left = int((~is_labeled).sum())
    remedy = "Add pairs, or an `inspected` layer."
    require(left, f"{layout.root} has nothing unlabelled outside val and test. {remedy}")
    require(count <= left, f"--count is {count}, and only {left:,} tiles are left to label. Ask for no more.")
    writing.require_possible(out, tiles, _inputs(layout, out), overwrite)
    bands, sizes = summary.bands(), [summary.extents["train"][tile.name][:2] for tile in tiles]
    fit, zoom = _model_input(model.predictor.bands, bands, tiles, settings) if model else (None, 1.0)

    devices.enable_compile_cache()
    embedding = Embedding.dinov2() if dinov2 else Embedding.installed(_BLOCKS)
    features, interest = describe_cells(tiles, sizes, bands, embedding)
    require(np.isfinite(interest).any(), f"{layout.root} has too little data between its nodata. Check that.")
    if model and fit:
        side = statistics.median_high(map(max, sizes))
        doubt = uncertainty(model, fit, tiles, side, interest.shape[1:], zoom)
        interest = np.where(np.isnan(interest), np.nan, doubt)

    random = np.random.default_rng(seed)
    held_out = _draw_held_out(layout, np.flatnonzero(~is_labeled), count, random)
    free = ~is_labeled & ~np.isin(np.arange(len(tiles)), list(held_out))
    kinds = count_kinds(
        features.reshape(len(tiles), -1, features.shape[-1]), interest.reshape(len(tiles), -1), random
    )
    chosen = cover(kinds, np.flatnonzero(is_labeled).tolist(), free, count - len(held_out))
    splits = dict.fromkeys(chosen, "train") | held_out
    suggested = [(tiles[index], split) for index, split in splits.items()]
    writing.write(out, layout.root, suggested, bands, settings.named_classes().names, overwrite)
    return [Suggestion(tile.name, split) for tile, split in suggested]


def _tiles(
    layout: Layout, settings: SourceSettings, tile_size: int | None
) -> tuple[list[FilePair], np.ndarray, DataSummary]:
    """Returns the tiles outside val and test that have data, and which of them have any label."""
    tiles, summary = usable_tiles(_cut(free_pairs(layout), tile_size), settings)
    done = (tile.inspected for tile in tiles if tile.labeled)
    if file := next((each for each in done if isinstance(each, Path | Layer)), None):
        progress.say(f"{file} is the ground that has been labelled, so tiles are proposed outside it.")
    progress.say(*layout.warnings, *summary.findings(None))
    found = summary.extents["train"]
    labeled = [found[tile.name].labeled_pixels if is_partly_labeled(tile) else tile.labeled for tile in tiles]
    return tiles, np.array(labeled, bool), summary


def _inputs(layout: Layout, out: Sequence[Path]) -> list[Path]:
    """Returns the files that no output may replace. They include worksheets, which define val and test."""
    rounds = [path for path in out if path.resolve().is_relative_to(layout.root) and is_worksheet(path)]
    return [*layout.lists, *rounds, *files_of(pair for its in layout.splits.values() for pair in its)]


def _is_waiting(tile: Pair, layout: Layout) -> bool:
    return any(not tile.window or tile.window.overlaps(each) for each in layout.waiting.get(tile.scene, ()))


def _cut(pairs: list[Pair], tile_size: int | None) -> list[Pair]:
    """Cuts pairs into tiles without slivers. Without a size, it cuts large scenes, or all if they are few."""

    def tiles_of(pair: Pair) -> list[Pair]:
        whole = pair.window or Window(0, 0, *pair.header()[:2])
        windows = whole.tiles(tile_size or _TILE_OF_A_SCENE, merge_remainder=True)
        return [pair] if len(windows) == 1 else [pair.cut(window) for window in windows]

    if tile_size or len(pairs) < _FEWEST_WHOLE:
        return [tile for pair in pairs for tile in tiles_of(pair)]
    large = {tile.scene for tile in cut_tiles(pairs, _LARGEST_WHOLE) if tile.window}
    large -= {pair.scene for pair in pairs if pair.window}
    return [tile for pair in pairs for tile in (tiles_of(pair) if pair.scene in large else [pair])]


def _model_input(
    trained: Bands, own: Bands, tiles: list[FilePair], settings: SourceSettings
) -> tuple[ModelInput, float]:
    """Returns the conversion to a model's bands and units, and the zoom that gives its pixel size."""
    zoom, known = 1.0, trained.metadata
    if known and known.pixel_size and own.metadata and own.metadata.pixel_size:
        ratio = own.metadata.pixel_size / known.pixel_size
        if max(ratio, 1 / ratio) > TOLERATED_RESOLUTION:
            require(
                round(ratio, 1) <= _MOST_ZOOM,
                f"The pixels of {settings.root} are {ratio:.3g} times as wide as the model's, so they lack "
                "its detail. Leave out --model.",
            )
            progress.say(f"The model sees the tiles resampled to its pixels of {known.pixel_size:.3g} m.")
            zoom, trained = ratio, dataclasses.replace(trained, metadata=known._replace(pixel_size=None))
    return checked_input(tiles, settings.root, trained, settings.band_numbers()), zoom


def _draw_held_out(
    layout: Layout, free: np.ndarray, count: int, random: np.random.Generator
) -> dict[int, str]:
    """Draws tiles for val and test at random, since chosen ones are rich in change and would mislead."""
    missing = [split for split in HELD_OUT if split not in layout.splits]
    if waiting := sum(not pair.labeled for split in HELD_OUT for pair in layout.splits.get(split, ())):
        progress.say(f"{waiting:,} pairs of val and test have no label yet.")
    each = max(round(_HELD_OUT_SHARE * count), 1) if count > len(missing) else 0
    splits = [split for split in missing for _ in range(each)]
    return dict(zip(random.permutation(free).tolist(), splits, strict=False))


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

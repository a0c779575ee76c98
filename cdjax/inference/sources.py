"""Reads tiles for the engine: from scenes window by window, or from a data set's pairs whole."""

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterator, Sequence

import grain
import numpy as np
import rasterio

from cdjax.imagery import Bands, ModelInput, Pair, Pixels, Raw, Window
from cdjax.inference.engine import Source, Tile
from cdjax.inference.scenes.scene import Scene, has_data
from cdjax.inference.tiles.blending import Tiling, runs, window_of
from cdjax.runtime import Finding, progress, usable_cores

_SAMPLES, _MOST_DECODERS = 8, 8


def scene_source(
    scenes: Sequence[Scene],
    tilings: Sequence[Tiling],
    inputs: Callable[[Scene], list[ModelInput]],
    say: Callable[[Sequence[Finding]], None],
    longest_run: int,
) -> Source[Scene]:
    """Reads runs of overlapping tiles, and skips those without data. `say` gets the notes of reading."""

    def of_scene(index: int, show: Callable[[int, str], None], done: int) -> Iterator[Tile]:
        scene, tiling, fits = scenes[index], tilings[index], inputs(scenes[index])
        places = enumerate(tiling, done + 1)
        # GDAL decodes the blocks of one window side by side.
        with rasterio.Env(GDAL_NUM_THREADS=min(usable_cores(), _MOST_DECODERS)), scene.reader() as read:
            for wanted in runs(tiling, scene.touches, longest_run):
                for run, raw in _with_data(wanted, read(window_of(wanted))):
                    say(raw.notes)
                    dates = [fit(raw) for fit in fits]
                    yield Tile(index, window_of(run), dates, raw.valid, fades=tiling.fades(run))
                show(next(place for place, tile in places if tile == wanted[-1]), "")

    def tiles() -> Generator[Tile, None, None]:
        *before, total = itertools.accumulate(map(len, tilings), initial=0)
        with progress.bar("Mapping", total) as show:
            for index, done in enumerate(before):
                yield from of_scene(index, show, done)

    return Source(scenes, tiles())


def _with_data(tiles: list[Window], raw: Raw) -> Iterator[tuple[list[Window], Raw]]:
    """Splits a run and its pixels where tiles hold no data."""

    def cut(part: Window) -> Raw:
        columns = np.s_[:, part.left - tiles[0].left : part.left - tiles[0].left + part.width]
        valid = None if raw.valid is None else raw.valid[columns]
        return raw._replace(before=raw.before[columns], after=raw.after[columns], valid=valid)

    for run in runs(tiles, lambda tile: has_data(cut(tile)), len(tiles)):
        yield run, cut(window_of(run))


def pair_source(
    pairs: Sequence[Pair], read: Callable[[Pair], Pixels], size: int, stop: Callable[[], bool] = bool
) -> Source[Pair]:
    """Reads tiles with their labels, which cover each pixel once. It ends early once `stop()` is true."""

    def tiles() -> Generator[Tile, None, None]:
        threads = min(usable_cores(), _MOST_DECODERS)
        loaded = grain.MapDataset.source(pairs).map(read).to_iter_dataset(grain.ReadOptions(threads, threads))
        with contextlib.closing(iter(loaded)) as each_pair:
            for index, pixels in enumerate(progress.track(each_pair, "Scoring", len(pairs))):
                for window in Window(0, 0, *pixels.label.shape).tiles(size):
                    if stop():
                        return
                    before, after, label = (array[window.slices] for array in pixels)
                    yield Tile(index, window, [(before, after)], label=label)

    return Source(pairs, tiles())


def checked_input(
    pairs: Sequence[Pair], name: str, trained: Bands, bands: Sequence[int] | None, scale: float | None = None
) -> ModelInput:
    """Returns the conversion of the pairs into a model's bands and units, checked on a sample of them."""
    sample = [pair.without_label() for pair in pairs[:: max(len(pairs) // _SAMPLES, 1)]]
    has_alpha = any(any(pair.header().has_alpha) for pair in sample)
    fit = ModelInput(trained, bands, scale, has_alpha, sample[0].describe())
    fit.require_range([pair.read() for pair in sample], name)
    progress.say(*fit.notes())
    return fit

"""The engine's sources: scenes that are read by window, and a data set's pairs, which are read whole."""

import contextlib
import itertools
from collections.abc import Callable, Generator, Sequence

import grain

from cdjax import progress
from cdjax.cores import usable_cores
from cdjax.findings import Finding
from cdjax.imagery.bands import Bands
from cdjax.imagery.model_input import ModelInput
from cdjax.imagery.pairs import Pair, Pixels, Window
from cdjax.inference.blending import Tiling
from cdjax.inference.engine import Source, Tile
from cdjax.inference.scene import Scene, has_data

_SAMPLES = 8


def scene_source(
    scenes: Sequence[Scene],
    tilings: Sequence[Tiling],
    inputs: Callable[[Scene], list[ModelInput]],
    say: Callable[[Sequence[Finding]], None],
) -> Source[Scene]:
    """Overlapping tiles, without those that hold no data. `say` hears what reading assumed."""

    def tiles() -> Generator[Tile, None, None]:
        done = itertools.count(1)
        with progress.bar("Mapping", sum(map(len, tilings))) as show:
            for index, (scene, tiling) in enumerate(zip(scenes, tilings, strict=True)):
                fits = inputs(scene)
                with scene.reader() as read:
                    for window in tiling:
                        if scene.touches(window) and has_data(raw := read(window)):
                            say(raw.notes)
                            yield Tile(index, window, [fit(raw) for fit in fits], raw.valid)
                        show(next(done), "")

    return Source(scenes, tiles())


def pair_source(
    pairs: Sequence[Pair], read: Callable[[Pair], Pixels], size: int, stop: Callable[[], bool] = bool
) -> Source[Pair]:
    """Tiles with their labels, which cover each pixel once. They end early if `stop` says so."""

    def tiles() -> Generator[Tile, None, None]:
        threads = min(usable_cores(), 8)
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
    """The way from those pairs into a model's bands and units. A sample of them must suit it."""
    sample = [pair.without_label() for pair in pairs[:: max(len(pairs) // _SAMPLES, 1)]]
    has_alpha = any(any(pair.header().has_alpha) for pair in sample)
    fit = ModelInput(trained, bands, scale, has_alpha, sample[0].describe())
    fit.require_range([pair.read() for pair in sample], name)
    progress.say(*fit.notes())
    return fit

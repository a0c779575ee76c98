"""The engine's sources: scenes that are read by window, and a data set's pairs, which are read whole."""

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterator, Sequence

import grain

from cdjax import progress
from cdjax.cores import usable_cores
from cdjax.findings import Finding
from cdjax.imagery.bands import Bands
from cdjax.imagery.model_input import ModelInput
from cdjax.imagery.pairs import Pair, Pixels, Raw, Window
from cdjax.inference.blending import Tiling
from cdjax.inference.engine import Source, Tile, in_a_thread
from cdjax.inference.scene import Scene, has_data

_SAMPLES = 8
_FEWEST_COLUMNS = 4
"""Of tiles, for each reader. Neighbours both decode the blocks between them."""


def scene_source(
    scenes: Sequence[Scene],
    tilings: Sequence[Tiling],
    inputs: Callable[[Scene], list[ModelInput]],
    say: Callable[[Sequence[Finding]], None],
    readers: int,
) -> Source[Scene]:
    """Overlapping tiles, without those that hold no data. `say` hears what reading assumed."""

    def tiles() -> Generator[Tile, None, None]:
        done = itertools.count(1)
        with progress.bar("Mapping", sum(map(len, tilings))) as show:
            for index, (scene, tiling) in enumerate(zip(scenes, tilings, strict=True)):
                fits = inputs(scene)
                with _reading(scene, tiling, readers) as raws:
                    for window, raw in raws:
                        if raw and has_data(raw):
                            say(raw.notes)
                            yield Tile(index, window, [fit(raw) for fit in fits], raw.valid)
                        show(next(done), "")

    return Source(scenes, tiles())


@contextlib.contextmanager
def _reading(scene: Scene, tiling: Tiling, most: int) -> Iterator[Iterator[tuple[Window, Raw | None]]]:
    """The windows in order. Each of several readers has its own columns, thread and open files."""
    columns = tiling.width // (tiling.size - tiling.overlap)
    count = max(min(most, columns // _FEWEST_COLUMNS), 1) if scene.decodes_by_window else 1

    def reader_of(window: Window) -> int:
        return window.left * count // tiling.width

    def share(reader: int) -> Generator[tuple[Window, Raw | None], None, None]:
        with scene.reader() as read:
            for window in tiling:
                if reader_of(window) == reader:
                    yield window, read(window) if scene.touches(window) else None

    # Each must hold its part of a row, to work while the others' parts are taken.
    ahead = columns // count + 1 if count > 1 else 0
    with contextlib.ExitStack() as stack:
        shares = [stack.enter_context(in_a_thread(share(reader), ahead)) for reader in range(count)]
        yield (next(shares[reader_of(window)]) for window in tiling)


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

"""Runs the engine that makes all maps: a source reads tiles, a predictor maps them, and a sink takes them."""

import collections
import concurrent.futures
import contextlib
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from cdjax.imagery import IGNORED, Classes, Image, Label, Valid, Window
from cdjax.inference.tiles.blending import Fades

P = TypeVar("P")
T = TypeVar("T")
Probability = Float[np.ndarray, "*planes height width"]
"""It is P(change) or, with classes, a plane of P(marked) and one of P(class | marked) for each class."""


class Tile(NamedTuple):
    """A tile is a window of a pair or, with `fades`, a run of such windows whose maps are blended."""

    pair: int
    """The index of its pair in the source."""
    window: Window
    dates: Sequence[tuple[Image, Image]]
    """The earlier and later images, once for each model, in that model's bands and units."""
    valid: Valid = None
    label: Label = np.empty((0, 0), np.uint8)
    fades: Fades | None = None


class Source(NamedTuple, Generic[P]):
    pairs: Sequence[P]
    tiles: Generator[Tile, None, None]
    """They come pair by pair, and row by row. Tiles without data may be left out."""
    ahead: int = 2
    """How many tiles are read before the predictor asks for them."""


Predictions = Iterator[tuple[Tile, np.ndarray]]
TilePredictor = Callable[[Iterator[Tile]], Generator[tuple[Tile, np.ndarray], None, None]]


def run(
    source: Source[P], predict: TilePredictor, sink: Callable[[P, Predictions], T], ahead: int = 0
) -> list[T]:
    """Returns what `sink` makes of each pair's predictions. Tiles of several pairs may share a batch.

    Reading has a thread. With `ahead`, so has the predictor, which then leads the sink by that many tiles.
    """
    with in_a_thread(source.tiles, source.ahead) as tiles, in_a_thread(predict(tiles), ahead) as predictions:
        upcoming = next(predictions, None)

        def of_pair(index: int) -> Predictions:
            nonlocal upcoming
            while upcoming and upcoming[0].pair == index:
                yield upcoming
                upcoming = next(predictions, None)

        return [sink(pair, of_pair(index)) for index, pair in enumerate(source.pairs)]


@contextlib.contextmanager
def in_a_thread(items: Generator[T, None, None], ahead: int) -> Iterator[Iterator[T]]:
    """Runs a generator in a thread, `ahead` items before its consumer, or in no thread if that is 0."""
    if not ahead:
        with contextlib.closing(items):
            yield items
        return

    def results() -> Iterator[T]:
        while (item := pending.popleft().result()) is not None:
            pending.append(thread.submit(next, items, None))
            yield item

    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        pending = collections.deque(thread.submit(next, items, None) for _ in range(ahead))
        try:
            yield results()
        finally:
            for future in list(pending):
                future.cancel()
            thread.submit(items.close)  # GDAL's settings must be undone by the thread that made them.


def marked(probability: Probability) -> Float[np.ndarray, "height width"]:
    """Returns P(marked), the probability that a pixel has change or any of the classes."""
    return probability[0] if probability.ndim == 3 else probability


def of_change(probability: Probability, classes: Classes) -> Float[np.ndarray, "height width"]:
    """Returns P(change), which leaves out the classes that are no change."""
    if all(each.is_change for each in classes):
        return marked(probability)
    share = sum(plane for each, plane in zip(classes, probability[1:], strict=True) if each.is_change)
    return probability[0] * np.minimum(share, 1)


def decided(probability: Probability, threshold: float) -> Label:
    """Returns the likeliest class where P(marked) is above the threshold, and `IGNORED` where it is NaN."""
    label = (marked(probability) > threshold).view(np.uint8)
    if probability.ndim == 3:
        places = np.flatnonzero(label)
        shares = probability[1:].reshape(len(probability) - 1, -1).take(places, 1)
        label.ravel()[places] = shares.argmax(0) + 1
    label[np.isnan(marked(probability))] = IGNORED
    return label

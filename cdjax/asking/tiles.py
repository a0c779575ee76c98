"""The ground that is asked about, cut into tiles of about one size."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
import shapely
from numpy.typing import ArrayLike

from cdjax.data.checks.summary import HELD_OUT, DataSummary, examine
from cdjax.data.checks.survey import headers
from cdjax.data.discovery.layout import Layout
from cdjax.data.settings import SourceSettings
from cdjax.errors import or_raise, require
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.pairs import DifferentSizes, Pair, Window

SIDE = 256
_EVERYWHERE = Window(0, 0, 2**31, 2**31)
_LARGEST_WHOLE = 767
"""Up to this size, training halves a photograph or takes it as it is. A tile then shows what it will see."""


class Ground:
    """What some pairs cover. A worksheet cuts a scene into many."""

    def __init__(self, pairs: Sequence[Pair]) -> None:
        boxes = collections.defaultdict(list)
        for pair in pairs:
            boxes[pair.scene].append(_box(pair.window or _EVERYWHERE))
        self._shapes = {scene: shapely.union_all(its) for scene, its in boxes.items()}
        shapely.prepare(list(self._shapes.values()))

    def holds(self, scene: str, rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
        return shapely.contains_xy(self._shapes.get(scene), np.add(columns, 0.5), np.add(rows, 0.5))

    def meets(self, tile: FilePair) -> bool:
        return shapely.intersects(self._shapes.get(tile.scene), _box(window_of(tile), inset=0.5))


def _box(window: Window, inset: float = 0) -> shapely.Polygon:
    rows, columns = window.slices
    return shapely.box(columns.start + inset, rows.start + inset, columns.stop - inset, rows.stop - inset)


def pairs_to_ask_about(layout: Layout) -> list[Pair]:
    """The unlabelled ones outside val and test, or else the labelled ones."""
    require(not layout.is_prepared, f"{layout.root} is prepared data. Name the folder that it was made from.")
    pairs = [pair for split, its in layout.splits.items() if split not in HELD_OUT for pair in its]
    require(pairs, f"{layout.root} has only val and test pairs, which are never asked about. Add others.")
    return [pair for pair in pairs if not pair.labeled] or pairs


def open_tiles(pairs: Sequence[Pair], settings: SourceSettings) -> tuple[list[FilePair], DataSummary]:
    """Those with data. Their order is random and always the same, so that the first few stand for all."""
    tiles = list(filter(Ground(pairs).meets, cut(pairs)))
    summary = examine({"train": tiles}, settings)
    summary.require_readable()
    extents = summary.extents["train"]
    tiles = [tile for tile in tiles if tile.name in extents and extents[tile.name].valid_pixels]
    require(tiles, f"{settings.root} has no data outside val and test. Run `cdjax check` on it.")
    return [tiles[index] for index in np.random.RandomState(0).permutation(len(tiles))], summary


def cut(pairs: Sequence[Pair]) -> list[FilePair]:
    """The tiles of their whole scenes, which so stay the same when some ground gets labels.

    Scenes whose dates differ in size are left out, as in training.
    """
    scenes = list(
        {pair.scene: dataclasses.replace(pair, window=None, labeled=False) for pair in pairs}.values()
    )
    return [
        scene.cut(window)
        for scene, header in zip(scenes, headers(scenes), strict=True)
        if isinstance(scene, FilePair) and not isinstance(header, DifferentSizes)
        for window in _windows(Window(0, 0, *or_raise(header)[:2]))
    ]


def window_of(tile: FilePair) -> Window:
    assert tile.window
    return tile.window


def _windows(whole: Window) -> list[Window]:
    def spans(start: int, length: int) -> list[tuple[int, int]]:
        edges = np.linspace(start, start + length, max(round(length / SIDE), 1) + 1).round().astype(int)
        return [(first, last - first) for first, last in itertools.pairwise(edges.tolist())]

    if max(whole[2:]) <= min(_LARGEST_WHOLE, 2 * min(whole[2:])):
        return [whole]
    rows, columns = spans(whole.top, whole.height), spans(whole.left, whole.width)
    return [Window(top, left, height, width) for top, height in rows for left, width in columns]

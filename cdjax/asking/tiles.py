"""The ground that is asked about, cut into tiles of about one size."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from cdjax.data.checks.summary import HELD_OUT, DataSummary, examine
from cdjax.data.checks.survey import headers
from cdjax.data.discovery.layout import Layout
from cdjax.data.settings import SourceSettings
from cdjax.errors import or_raise, require
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.pairs import DifferentSizes, Pair, Window

SIDE = 256
_LARGEST_WHOLE = 767
"""Up to this size, training halves a photograph or takes it as it is. A tile then shows what it will see."""


def open_tiles(layout: Layout, settings: SourceSettings) -> tuple[list[FilePair], DataSummary]:
    """Those with data, of the unlabelled pairs outside val and test, or else of the labelled ones.

    Their order is random and always the same, so that the first few stand for all.
    """
    require(not layout.is_prepared, f"{layout.root} is prepared data. Name the folder that it was made from.")
    pairs = [pair for split, its in layout.splits.items() if split not in HELD_OUT for pair in its]
    pairs = [pair for pair in pairs if not pair.labeled] or pairs
    require(pairs, f"{layout.root} has only val and test pairs, which are never asked about. Add others.")
    tiles = cut(pairs)
    summary = examine({"train": tiles}, settings)
    summary.require_readable()
    extents = summary.extents["train"]
    tiles = [tile for tile in tiles if tile.name in extents and extents[tile.name].valid_pixels]
    require(tiles, f"{layout.root} has no data outside val and test. Run `cdjax check` on it.")
    return [tiles[index] for index in np.random.RandomState(0).permutation(len(tiles))], summary


def cut(pairs: Sequence[Pair]) -> list[FilePair]:
    """Each tile has a window and no label. Pairs whose dates differ in size are left out, as in training."""
    return [
        dataclasses.replace(pair, window=window, labeled=False)
        for pair, header in zip(pairs, headers(pairs), strict=True)
        if isinstance(pair, FilePair) and not isinstance(header, DifferentSizes)
        for window in _windows(pair.window or Window(0, 0, *or_raise(header)[:2]))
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

"""Measures the change in a run's labels, so that training can be planned. The idea is nnU-Net's."""

import statistics
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from cdjax.data.checks.survey import cached_map, read_pieces
from cdjax.imagery import IGNORED, Encoding, Label, Pair, Window, is_marked
from cdjax.runtime import or_raise

_MOST_PAIRS = 2000
_SPECK = 16
"""An object of fewer pixels may be a slip of the pen or JPEG's noise."""


class Change(NamedTuple):
    """Describes the change of one class."""

    share: float
    width: float
    """This is four times its area over its outline: the side of a square, and twice the width of a road.

    Both are sums, so the width does not depend on how the ground is cut into tiles.
    """
    objects: int
    object_side: float
    """This is the square root of the median object's area."""


class Fingerprint(NamedTuple):
    change: dict[str, Change]
    """A class is left out if the labels show no outline of it."""
    outlined: float
    """This share of the change's outline borders on labelled ground. With scribbles, it is 0."""
    side: int
    """This is the shorter side of the median pair."""
    train_pixels: int
    val_pixels: int
    has_unlabeled: bool


class Counts(NamedTuple):
    sums: Counter[tuple[str, int]]
    """Counts the pixels of each `area` and the pixels' sides on each `outline`, by class or 0 for all."""
    objects: list[tuple[int, int]]
    """Lists each object's class and area."""
    shape: tuple[int, ...]


def count(label: Label) -> Counts:
    marked, known = is_marked(label), label != IGNORED
    sums = Counter({("area", 0): int(known.sum()), ("outline", 0): _outline(marked)})
    sums["open", 0] = (sums["outline", 0] + _outline(~known) - _outline(marked | ~known)) // 2
    objects = []
    for number in np.unique(label[marked]).tolist():
        own = label == number
        areas = cv2.connectedComponentsWithStats(own.view(np.uint8), connectivity=4)[2][1:, cv2.CC_STAT_AREA]
        sums["area", number], sums["outline", number] = int(areas.sum()), _outline(own)
        objects += [(number, area) for area in areas.tolist() if area >= _SPECK]
    return Counts(sums, objects, label.shape)


def _outline(mask: np.ndarray) -> int:
    return int(np.count_nonzero(mask[1:] != mask[:-1]) + np.count_nonzero(mask[:, 1:] != mask[:, :-1]))


def count_pairs(pairs: Sequence[Pair], encoding: Encoding) -> list[Counts]:
    """Counts the pairs' labels. Of very many pairs, each of an even sample stands for its neighbours too."""

    def of_pair(pair: Pair) -> Counts:
        whole = pair.window or Window(0, 0, *pair.header()[:2])
        return _total([count(encoding.label(raw)) for raw in read_pieces(pair, whole)], whole[2:])

    stride = len(pairs) // _MOST_PAIRS + 1
    counted = cached_map("Measuring change", of_pair, pairs[::stride], str(encoding))
    return [or_raise(each) for each in counted for _ in range(stride)]


def _total(parts: list[Counts], shape: tuple[int, ...] = ()) -> Counts:
    objects = [each for part in parts for each in part.objects]
    return Counts(sum((part.sums for part in parts), Counter()), objects, shape)


def fingerprint(
    train: Sequence[Counts], val: Sequence[Counts], classes: Sequence[str], has_unlabeled: bool
) -> Fingerprint:
    sums, objects, _ = _total([*train, *val])
    change = {}
    for number, name in enumerate(classes or ["change"], 1):
        if outline := sums["outline", number]:
            area, areas = sums["area", number], [its for kind, its in objects if kind == number]
            side = statistics.median(areas or [_SPECK]) ** 0.5
            change[name] = Change(area / sums["area", 0], 4 * area / outline, len(areas), side)
    return Fingerprint(
        change,
        outlined=1 - sums["open", 0] / max(sums["outline", 0], 1),
        side=statistics.median_low(min(each.shape) for each in train),
        train_pixels=sum(each.sums["area", 0] for each in train),
        val_pixels=sum(each.shape[0] * each.shape[1] for each in val),
        has_unlabeled=has_unlabeled,
    )

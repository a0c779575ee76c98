"""Computes the scores of change and of its classes from exact counts of pixels, and of whole objects."""

import collections
import dataclasses
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import skimage.measure
from jaxtyping import Integer

from cdjax.imagery import BINARY, IGNORED, Classes, Label, Pair, Window
from cdjax.inference.engine import Probability

_GRADES_OF_DAMAGE = 4
_BLOCK = 4096
"""A larger scene is scored in squares of this side, so that it need not fit in memory twice over."""


class Confusion(NamedTuple):
    tp: int
    fp: int
    fn: int
    tn: int

    @classmethod
    def of(cls, matrix: Integer[np.ndarray, "true predicted"], members: np.ndarray) -> "Confusion":
        """Reduces a confusion matrix to the classes in `members` against the others."""
        sides = np.stack([~members, members]).astype(np.int64)
        (tn, fp), (fn, tp) = (sides @ matrix @ sides.T).tolist()
        return cls(tp, fp, fn, tn)

    def scores(self) -> dict[str, float]:
        """Returns the scores as fractions, then the counts. A score whose denominator is zero is 0."""
        tp, fp, fn, tn = self

        def ratio(part: int, whole: int) -> float:
            return part / whole if whole else 0.0

        return {
            "iou": ratio(tp, tp + fp + fn),
            "f1": ratio(2 * tp, 2 * tp + fp + fn),
            "f2": ratio(5 * tp, 5 * tp + fp + 4 * fn),
            "precision": ratio(tp, tp + fp),
            "recall": ratio(tp, tp + fn),
            "oa": ratio(tp + tn, sum(self)),
            "kappa": ratio(2 * (tp * tn - fp * fn), (tp + fp) * (fp + tn) + (tp + fn) * (fn + tn)),
            "mean_iou": (ratio(tp, tp + fp + fn) + ratio(tn, tn + fp + fn)) / 2,
            "mean_f1": ratio(tp, 2 * tp + fp + fn) + ratio(tn, 2 * tn + fp + fn),
            **self._asdict(),
        }


class Tally:
    """Counts pixels at several thresholds at once. A pixel is marked above the threshold."""

    def __init__(self, thresholds: Sequence[float], classes: Classes = BINARY) -> None:
        self.thresholds, self.classes, count = sorted(set(thresholds)), classes, len(classes) or 1
        # By label, by likeliest class, and by how many thresholds the probability exceeds.
        self._counts = np.zeros((1 + count, count, len(self.thresholds) + 1), np.int64)

    def add(self, probability: Probability, label: Integer[np.ndarray, "*shape"]) -> None:
        """Counts a map against its label. Labels other than 0 and the classes' numbers are ignored."""
        marked = probability[0] if self.classes else probability
        edges = np.array(self.thresholds, probability.dtype)
        for truth, counts in enumerate(self._counts):
            cells = np.searchsorted(edges, marked[where := label == truth])
            if self.classes:
                cells[cells > 0] += counts.shape[1] * probability[1:, where & (marked > edges[0])].argmax(0)
            counts += np.bincount(cells, minlength=counts.size).reshape(counts.shape)

    def __add__(self, other: "Tally") -> "Tally":
        both = Tally(self.thresholds, self.classes)
        both._counts = self._counts + other._counts
        return both

    def matrix(self, threshold: float) -> Integer[np.ndarray, "true predicted"]:
        """Returns the confusion matrix, with unmarked ground first."""
        cut = self.thresholds.index(threshold) + 1
        return np.column_stack([self._counts[..., :cut].sum((1, 2)), self._counts[..., cut:].sum(2)])

    def at(self, threshold: float) -> Confusion:
        """Returns the confusion of marked against unmarked pixels, whatever their class."""
        return Confusion.of(matrix := self.matrix(threshold), np.arange(len(matrix)) > 0)

    def class_scores(self, threshold: float) -> dict[str, Any]:
        """Returns the classes' scores. Their mean IoU leaves out one that is in neither labels nor map.

        xView2's score is 0.3 x the F1 of all marked pixels + 0.7 x the harmonic mean of its four classes' F1
        over the truly marked ones. As in github.com/DIUx-xView/xView2_scoring, an absent class has F1 0.
        """
        if not self.classes:
            return {}
        matrix = self.matrix(threshold)
        each_class = np.eye(len(matrix), dtype=bool)[1:]
        confusions = [Confusion.of(matrix, members) for members in each_class]
        ious = [its.scores()["iou"] for its in confusions if sum(its[:3])]
        scores = {
            "classes": {name: its.scores() for name, its in zip(self.classes.names, confusions, strict=True)},
            "confusion": {"names": ["unmarked", *self.classes.names], "pixels": matrix.tolist()},
            "mean_class_iou": statistics.fmean(ious or [0]),
        }
        if len(self.classes) == _GRADES_OF_DAMAGE:
            on_marked = matrix * (np.arange(len(matrix)) > 0)[:, None]
            f1s = [Confusion.of(on_marked, its).scores()["f1"] for its in each_class]
            scores["xview2"] = 0.3 * self.at(threshold).scores()["f1"] + 0.7 * statistics.harmonic_mean(f1s)
        if not all(each.is_change for each in self.classes):
            scores["changed"] = Confusion.of(matrix, self.classes.changes[: len(matrix)]).scores()
        return scores

    def best_threshold(self, candidates: Sequence[float], metric: str = "iou") -> float:
        """Returns the threshold with the highest score and, among equals, the nearest to 0.5."""
        return max(candidates, key=lambda each: (self.at(each).scores()[metric], -abs(each - 0.5)))


@dataclasses.dataclass
class ObjectTally:
    """Counts objects, which are pixels of one class joined by their sides, across a scene's tiles."""

    counts: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    _scene: str = ""
    _blocks: dict[tuple, list[tuple[Window, np.ndarray]]] = dataclasses.field(default_factory=dict)

    def add(self, pair: Pair, label: Label, predicted: Label) -> None:
        window = pair.window or Window(0, 0, *label.shape)
        self._finish(before_row=window.top // _BLOCK if pair.scene == self._scene else np.inf)
        self._scene, both = pair.scene, np.where(label == IGNORED, 0, np.stack([label, predicted]))
        self._blocks.setdefault((window.top // _BLOCK, window.left // _BLOCK), []).append((window, both))

    def scores(self) -> dict[str, float]:
        self._finish(before_row=np.inf)
        counts = {key: self.counts[key] for key in ("true", "found", "matched")}
        true, found, matched = counts.values()
        scores = Confusion(matched, found - matched, true - matched, 0).scores()
        return {key: scores[key] for key in ("f1", "precision", "recall")} | counts

    def _finish(self, before_row: float) -> None:
        for tiles in [self._blocks.pop(key) for key in list(self._blocks) if key[0] < before_row]:
            windows = np.array([window for window, _ in tiles])
            corner = windows[:, :2].min(0)
            maps = np.zeros((2, *((windows[:, :2] + windows[:, 2:]).max(0) - corner)), np.uint8)
            for window, both in tiles:
                maps[:, *Window._make([*(window[:2] - corner), *window[2:]]).slices] = both
            true, found = (skimage.measure.label(each, connectivity=1) for each in maps)
            matched = _matches(true, found, maps[0] == maps[1])
            self.counts.update(true=int(true.max()), found=int(found.max()), matched=matched)


def _matches(true: np.ndarray, found: np.ndarray, agree: np.ndarray) -> int:
    """Counts the objects of two numbered maps that match. Above an IoU of one half, a match is unique."""
    both = (true > 0) & (found > 0) & agree
    (one, other), shared = np.unique(np.stack([true[both], found[both]]), axis=1, return_counts=True)
    union = np.bincount(true.ravel())[one] + np.bincount(found.ravel())[other] - shared
    return int((2 * shared > union).sum())

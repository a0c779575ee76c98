"""Scores of the change class, from exact pixel counts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer


class Confusion(NamedTuple):
    tp: int
    fp: int
    fn: int
    tn: int

    def scores(self) -> dict[str, float]:
        """Fractions, then the counts. A score whose denominator is zero is 0."""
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
            **self._asdict(),
        }


class Tally:
    """Counts pixels for several thresholds at once. Change is predicted where P(change) > threshold."""

    def __init__(self, thresholds: Sequence[float]) -> None:
        self.thresholds = sorted(set(thresholds))
        # By true class, and by how many thresholds the probability exceeds.
        self._counts = np.zeros((2, len(self.thresholds) + 1), np.int64)

    def add(self, probability: Float[np.ndarray, "*shape"], label: Integer[np.ndarray, "*shape"]) -> None:
        """Labels other than 0 and 1 are ignored."""
        edges = np.array(self.thresholds, probability.dtype)
        for truth, counts in enumerate(self._counts):
            counts += np.bincount(np.searchsorted(edges, probability[label == truth]), minlength=len(counts))

    def __add__(self, other: "Tally") -> "Tally":
        both = Tally(self.thresholds)
        both._counts = self._counts + other._counts
        return both

    def at(self, threshold: float) -> Confusion:
        cut = self.thresholds.index(threshold) + 1
        (tn, fn), (fp, tp) = self._counts[:, :cut].sum(1).tolist(), self._counts[:, cut:].sum(1).tolist()
        return Confusion(tp, fp, fn, tn)

    def best_threshold(self, candidates: Sequence[float], metric: str = "iou") -> float:
        """The one with the highest score and, among equals, the nearest to 0.5."""
        return max(candidates, key=lambda each: (self.at(each).scores()[metric], -abs(each - 0.5)))

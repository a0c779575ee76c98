"""Gives a score an interval by resampling its scenes or blocks with replacement (Efron's bootstrap).

Neighbouring pixels are right or wrong together, so pixels cannot be the unit.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float, Integer

from cdjax.evaluation.scores.counts import Confusion, Tally
from cdjax.imagery import BINARY, Classes, Pair
from cdjax.inference.engine import Probability

_DRAWS = 1000
_MOST_UNITS = 2000
"""More blocks are merged into this many groups, which leaves the spread of a sum as it is."""
_ENOUGH_SCENES, _BLOCKS, _SMALLEST_BLOCK = 5, 25, 32


def block_side(pairs: Sequence[Pair], size: Callable[[Pair], Sequence[int]]) -> int | None:
    """Returns the side of the square blocks to resample, or None if there are enough whole scenes."""
    if len({pair.scene for pair in pairs}) >= _ENOUGH_SCENES:
        return None
    return max(math.isqrt(sum(math.prod(size(pair)) for pair in pairs) // _BLOCKS), _SMALLEST_BLOCK)


class Blocks:
    """Keeps a tally for each block, which is a whole scene or a square of one."""

    def __init__(self, thresholds: Sequence[float], classes: Classes = BINARY) -> None:
        self._thresholds, self._classes = thresholds, classes
        self._tallies: dict[tuple, Tally] = {}

    def add(self, block: tuple, probability: Probability, label: Integer[np.ndarray, "*shape"]) -> None:
        self._tallies.setdefault(block, Tally(self._thresholds, self._classes)).add(probability, label)

    def add_part(
        self,
        pair: Pair,
        corner: Sequence[int],
        side: int | None,
        probability: Probability,
        label: Integer[np.ndarray, "h w"],
    ) -> None:
        """Counts a part of a pair that starts at `corner`. Blocks of that `side` tile its whole scene."""
        if side is None:
            return self.add((pair.scene,), probability, label)
        starts = np.add(corner, pair.window[:2] if pair.window else 0).tolist()
        rows, columns = (
            {
                block: slice(max(block * side - start, 0), (block + 1) * side - start)
                for block in range(start // side, (start + length - 1) // side + 1)
            }
            for start, length in zip(starts, label.shape, strict=True)
        )
        for row, column in itertools.product(rows, columns):
            part = rows[row], columns[column]
            self.add((pair.scene, row, column), probability[..., *part], label[part])

    def __add__(self, other: "Blocks") -> "Blocks":
        both = Blocks(self._thresholds, self._classes)
        for block, tally in (*self._tallies.items(), *other._tallies.items()):
            both._tallies[block] = tally + both._tallies.get(block, Tally(self._thresholds, self._classes))
        return both

    def total(self) -> Tally:
        return sum(self._tallies.values(), Tally(self._thresholds, self._classes))

    def scores(self, threshold: float) -> dict[str, Any]:
        """Returns the scores, with a 95% interval of the IoU and the number of blocks that it rests on."""
        low, high = np.percentile(self._resampled(threshold, "iou"), [2.5, 97.5]).tolist()
        spread = {"iou_low": low, "iou_high": high, "effective_blocks": self.effective_count()}
        return self.total().at(threshold).scores() | spread | self.total().class_scores(threshold)

    def effective_count(self) -> float:
        """Returns the effective number of blocks, weighted by their true change (Kish's formula)."""
        counts = self._counts(self._thresholds[0]).astype(float)
        changed = counts[:, 0] + counts[:, 2]
        return float(changed.sum() ** 2 / max(np.square(changed).sum(), 1))

    def safest_threshold(self, candidates: Sequence[float], metric: str, confidence: float) -> float:
        """Returns the threshold whose gain over 0.5 has the highest lower bound, by Student's t."""
        if (count := self.effective_count()) < 2:
            return 0.5
        # Resampling n blocks understates a variance by (n - 1) / n.
        errors = scipy.special.stdtrit(count - 1, confidence) * np.sqrt(count / (count - 1))
        total, at_half = self.total(), self._resampled(0.5, metric)

        def sure_gain(threshold: float) -> float:
            gain = total.at(threshold).scores()[metric] - total.at(0.5).scores()[metric]
            return gain - errors * np.std(self._resampled(threshold, metric) - at_half)

        return max([0.5, *candidates], key=lambda each: (sure_gain(each), -abs(each - 0.5)))

    def _counts(self, threshold: float) -> Integer[np.ndarray, "blocks 4"]:
        """Returns the counts of the blocks that have labels, in an order that no host has a say in."""
        rows = [self._tallies[block].at(threshold) for block in sorted(self._tallies)]
        counts = np.array(rows).reshape(-1, 4)
        return counts[counts.any(1)]

    def _resampled(self, threshold: float, metric: str) -> Float[np.ndarray, "draws"]:
        """Returns the score of each bootstrap draw. Every threshold gets the same draws."""
        counts = self._counts(threshold)
        units = np.zeros((min(max(len(counts), 1), _MOST_UNITS), 4), np.int64)
        np.add.at(units, np.arange(len(counts)) % len(units), counts)
        return np.array([Confusion(*row).scores()[metric] for row in (_draws(len(units)) @ units).tolist()])


@functools.lru_cache(maxsize=2)
def _draws(units: int) -> Integer[np.ndarray, "draws units"]:
    return np.random.default_rng(0).multinomial(units, np.full(units, 1 / units), _DRAWS)

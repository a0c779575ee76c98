"""Scores of whole objects: how many there are, and how many are found with an IoU above one half."""

import collections
import dataclasses

import numpy as np
import skimage.measure

from cdjax.evaluation.scores.counts import Confusion
from cdjax.imagery.pairs import IGNORED, Label, Pair, Window

_BLOCK = 4096
"""A larger scene is scored in squares of this side, so that it need not fit in memory twice over."""


@dataclasses.dataclass
class ObjectTally:
    """An object is pixels of one class that are joined by their sides. A scene's tiles are joined first."""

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
        true, found, matched = (self.counts[key] for key in ("true", "found", "matched"))
        scores = Confusion(matched, found - matched, true - matched, 0).scores()
        return {key: scores[key] for key in ("f1", "precision", "recall")} | {
            "true": true,
            "found": found,
            "matched": matched,
        }

    def _finish(self, before_row: float) -> None:
        for tiles in [self._blocks.pop(key) for key in list(self._blocks) if key[0] < before_row]:
            windows = np.array([window for window, _ in tiles])
            corner = windows[:, :2].min(0)
            maps = np.zeros((2, *((windows[:, :2] + windows[:, 2:]).max(0) - corner)), np.uint8)
            for window, both in tiles:
                maps[:, *Window._make([*(window[:2] - corner), *window[2:]]).slices] = both
            true, found = (skimage.measure.label(each, connectivity=1) for each in maps)
            self.counts.update(
                true=int(true.max()), found=int(found.max()), matched=matches(true, found, maps[0] == maps[1])
            )


def matches(true: np.ndarray, found: np.ndarray, agree: np.ndarray | bool = True) -> int:
    """Of two maps that number their objects. Above an IoU of one half, an object has one match at most."""
    both = (true > 0) & (found > 0) & agree
    (one, other), shared = np.unique(np.stack([true[both], found[both]]), axis=1, return_counts=True)
    union = np.bincount(true.ravel())[one] + np.bincount(found.ravel())[other] - shared
    return int((2 * shared > union).sum())

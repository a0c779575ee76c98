"""Scores whole objects: it counts them, and those that are found with an IoU above one half."""

import collections
import dataclasses

import numpy as np
import skimage.measure

from cdjax.evaluation.scores.counts import Confusion
from cdjax.imagery.labels.values import IGNORED
from cdjax.imagery.pairs import Label, Pair, Window

_BLOCK = 4096
"""A larger scene is scored in squares of this side, so that it need not fit in memory twice over."""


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
            matched = matches(true, found, maps[0] == maps[1])
            self.counts.update(true=int(true.max()), found=int(found.max()), matched=matched)


def matches(true: np.ndarray, found: np.ndarray, agree: np.ndarray | bool = True) -> int:
    """Counts the objects of two numbered maps that match. Above an IoU of one half, a match is unique."""
    both = (true > 0) & (found > 0) & agree
    (one, other), shared = np.unique(np.stack([true[both], found[both]]), axis=1, return_counts=True)
    union = np.bincount(true.ravel())[one] + np.bincount(found.ravel())[other] - shared
    return int((2 * shared > union).sum())

"""Compares the regions that a source finds in two dates, to make a label: 1 is changed, and 255 is unsure."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import cv2
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from cdjax.imagery import IGNORED, Image, Label, Pair

_RELIABLE = 0.8
_SHARE_OF_THE_MEDIAN = 0.25
_DOUBTFUL_DEGREES = 3
"""An angle within this many degrees below its threshold is unsure."""


class Regions(NamedTuple):
    ids: Int[np.ndarray, "height width"]
    """Regions are numbered from 1, and 0 is background."""
    scores: Float[np.ndarray, "count+1"]
    """A score says how sure the source is of the region with that number."""
    features: Float[np.ndarray, "h w channels"] | None = None
    """The features cover the same ground, on a grid of any size."""

    @classmethod
    def certain(cls, ids: np.ndarray, features: np.ndarray | None = None) -> "Regions":
        return cls(ids, np.ones(ids.max() + 1), features)

    @classmethod
    def from_masks(
        cls, masks: Iterable[tuple[Bool[np.ndarray, "height width"], float]], size: tuple[int, ...]
    ) -> "Regions":
        """Makes a region of each mask and its score. Where masks overlap, the smaller one wins."""
        ids, areas, scores = np.zeros(size, np.int32), [np.inf], [1.0]
        for mask, score in masks:
            area = mask.sum()
            ids[mask & (area < np.take(areas, ids))] = len(scores)
            areas.append(area)
            scores.append(score)
        return cls(ids, np.array(scores))


class Source(Protocol):
    rules: dict[str, float]
    """These rules suit the source. Each has its default threshold, and the first is the default rule."""

    def __call__(self, picture: Image, pair: Pair, date: str) -> Regions:
        """Finds the regions in an 8-bit RGB picture, which shows that pair's "before" or "after"."""


def overlay(before: Regions, after: Regions) -> Int[np.ndarray, "height width"]:
    """Numbers the pieces into which the two dates' regions cut each other. Background in both stays 0."""
    both = before.ids.astype(np.int64) * len(after.scores) + after.ids
    return np.searchsorted(np.union1d(both, [0]), both)


def pixel(before: Regions, after: Regions, threshold: float = 0) -> Label:
    """Marks the pixels that are foreground at one date only. It takes no threshold."""
    return _label((before.ids > 0) != (after.ids > 0), _unreliable(before, after))


def instance(before: Regions, after: Regions, threshold: float = 0) -> Label:
    """Marks a region if its IoUs with the other date's regions add up to the threshold or less."""
    shared = _joint_counts(before.ids, after.ids, len(before.scores), len(after.scores)).toarray()
    ious = shared / np.maximum(shared.sum(1, keepdims=True) + shared.sum(0) - shared, 1)
    ious[0] = ious[:, 0] = 0
    vanished = (before.ids > 0) & (ious.sum(1) <= threshold)[before.ids]
    appeared = (after.ids > 0) & (ious.sum(0) <= threshold)[after.ids]
    return _label(vanished | appeared, _unreliable(before, after))


def mixed(before: Regions, after: Regions, threshold: float = 0) -> Label:
    """Marks what both `pixel` and `instance` mark, and is unsure where they differ."""
    by_pixel = pixel(before, after)
    return _label(by_pixel, by_pixel != instance(before, after, threshold))


def feature(before: Regions, after: Regions, threshold: float) -> Label:
    """Marks a region of either date if the dates' mean features in it are over `threshold` degrees apart.

    After Zheng et al., "Segment Any Change".
    """
    assert before.features is not None and after.features is not None
    grid = before.features.shape[:2]
    numbers = np.arange(math.prod(grid), dtype=np.int32).reshape(grid)
    cells = _enlarged(numbers, before, cv2.INTER_NEAREST_EXACT)
    angles = []
    for date in (before, after):
        members = _joint_counts(date.ids, cells, len(date.scores), math.prod(grid))
        sums = [members @ each.reshape(-1, each.shape[-1]) for each in (before.features, after.features)]
        angles.append(np.where(date.ids > 0, _degrees(_cosine(*sums))[date.ids], 0))
    return _above(np.maximum(*angles), threshold)


def distance(before: Regions, after: Regions, threshold: float) -> Label:
    """Works as `feature`, but takes the cosine at each place, and then averages it over each region.

    Another season or light raises all angles, so a share of their median is taken off.
    """
    assert before.features is not None and after.features is not None
    cosines = _enlarged(_cosine(before.features, after.features), before, cv2.INTER_LINEAR)

    def region_means(ids: np.ndarray) -> np.ndarray:
        means = np.bincount(ids.ravel(), cosines.ravel()) / np.maximum(np.bincount(ids.ravel()), 1)
        return np.where(ids > 0, means[ids], cosines)

    angles = _degrees((region_means(before.ids) + region_means(after.ids)) / 2)
    return _above(angles - _SHARE_OF_THE_MEDIAN * np.median(angles), threshold)


RULES: dict[str, Callable[[Regions, Regions, float], Label]] = {
    rule.__name__: rule for rule in (pixel, instance, mixed, feature, distance)
}


def _label(changed: np.ndarray, unsure: np.ndarray) -> Label:
    return np.where(unsure, IGNORED, changed).astype(np.uint8)


def _above(degrees: np.ndarray, threshold: float) -> Label:
    return _label(degrees > threshold, (threshold - _DOUBTFUL_DEGREES < degrees) & (degrees <= threshold))


def _unreliable(before: Regions, after: Regions) -> np.ndarray:
    return np.minimum(before.scores[before.ids], after.scores[after.ids]) < _RELIABLE


def _joint_counts(rows: np.ndarray, columns: np.ndarray, *shape: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(rows.size), (rows.ravel(), columns.ravel())), shape)


def _cosine(one: Float[np.ndarray, "... channels"], other: Float[np.ndarray, "... channels"]) -> np.ndarray:
    lengths = np.linalg.norm(one, axis=-1) * np.linalg.norm(other, axis=-1)
    return (one * other).sum(-1) / np.maximum(lengths, 1e-12)


def _degrees(cosines: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(cosines.clip(-1, 1)))


def _enlarged(grid: np.ndarray, like: Regions, interpolation: int) -> np.ndarray:
    return cv2.resize(grid, like.ids.shape[::-1], interpolation=interpolation)

"""Defines the regions that a source finds in one image."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from cdjax.imagery.pairs import Image, Pair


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

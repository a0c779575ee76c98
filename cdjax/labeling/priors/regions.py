"""What a source finds in one image."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from cdjax.imagery.pairs import Image, Pair


class Regions(NamedTuple):
    ids: Int[np.ndarray, "height width"]
    """Counted from 1. 0 is background."""
    scores: Float[np.ndarray, "count+1"]
    """How sure the source is of each region, by id."""
    features: Float[np.ndarray, "h w channels"] | None = None
    """On a grid of any size over the same ground."""

    @classmethod
    def certain(cls, ids: np.ndarray, features: np.ndarray | None = None) -> "Regions":
        return cls(ids, np.ones(ids.max() + 1), features)

    @classmethod
    def from_masks(
        cls, masks: Iterable[tuple[Bool[np.ndarray, "height width"], float]], size: tuple[int, ...]
    ) -> "Regions":
        """Where masks overlap, the smaller one wins."""
        ids, areas, scores = np.zeros(size, np.int32), [np.inf], [1.0]
        for mask, score in masks:
            area = mask.sum()
            ids[mask & (area < np.take(areas, ids))] = len(scores)
            areas.append(area)
            scores.append(score)
        return cls(ids, np.array(scores))


class Source(Protocol):
    rules: dict[str, float]
    """The rules that suit it, the default first, each with its default threshold."""

    def __call__(self, picture: Image, pair: Pair, date: str) -> Regions:
        """The regions in 8-bit RGB, which is that pair's "before" or "after"."""


def overlay(before: Regions, after: Regions) -> Int[np.ndarray, "height width"]:
    """The pieces into which the two dates' regions cut each other. Background in both stays 0."""
    both = before.ids.astype(np.int64) * len(after.scores) + after.ids
    return np.searchsorted(np.union1d(both, [0]), both)

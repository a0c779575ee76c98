"""Fits a logistic probe on frozen features. It starts from the dates' distance, and answers correct that.

The weights have a Gaussian prior, and Laplace's approximation says how unsure they still are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float
from scipy.special import expit

from cdjax.labeling.active_learning.features import Description

Design = Float[np.ndarray, "*cells features"]
"""The design matrix holds, for each cell, a constant 1, the dates' distance, and then the features."""

_COMPONENTS, _BLUR, _BLUR_OF_DISTANCE = 48, 0.5, 0.8
_USUAL_CHANGE = 0.08
_TILE_WIDE = 0.25
"""This share of a tile's median distance is put down to light and season."""
_SLOPE, _SPREADS = 1.5, (1.0, 0.5)
"""The distance's weight starts at the slope. The spreads are the prior deviations of the bias and of it."""
_SPREAD_OF_DATES, _SPREAD_OF_DIFFERENCE, _SPREAD_OF_ANGLES = 0.2, 0.1, 0.2
_CUT = -0.7
"""A cell is mapped as change above this logit, since few answers make the probe timid about what is rare."""
_CANDIDATES, _NEAR_SHARE = 400, 0.06


class Scaling(NamedTuple):
    """Brings descriptions into the units in which the prior holds."""

    mean: Float[np.ndarray, "features"]
    factor: Float[np.ndarray, "features"]

    @classmethod
    def of(cls, sample: Sequence[Description]) -> "Scaling":
        cells = np.concatenate([_unscaled(each)[each.valid | ~each.valid.any()] for each in sample])
        mean, std = cells.mean(0), cells.std(0) + 1e-6
        mean[:2], std[0] = (0, np.quantile(cells[:, 1], 1 - _USUAL_CHANGE)), 1
        sizes = (1, 1, 2 * _COMPONENTS, _COMPONENTS, len(mean) - 3 * _COMPONENTS - 2)
        spreads = np.repeat([*_SPREADS, _SPREAD_OF_DATES, _SPREAD_OF_DIFFERENCE, _SPREAD_OF_ANGLES], sizes)
        return cls(mean, (spreads / std).astype(np.float32))

    def __call__(self, description: Description) -> Design:
        return (_unscaled(description) - self.mean) * self.factor


def _unscaled(description: Description) -> np.ndarray:
    dates, angles, valid = description
    distance = scipy.ndimage.gaussian_filter(angles.mean(-1), _BLUR_OF_DISTANCE)
    distance -= _TILE_WIDE * np.median(distance[valid | ~valid.any()])
    before, after = np.moveaxis(dates[..., :_COMPONENTS].astype(np.float32), 2, 0)
    features = np.concatenate([before, after, np.abs(after - before), angles], -1)
    blurred = scipy.ndimage.gaussian_filter(features, _BLUR, axes=(0, 1))
    return np.dstack([np.ones_like(distance), distance, blurred])


class Probe(NamedTuple):
    weights: Float[np.ndarray, "features"]
    covariance: Float[np.ndarray, "features features"]

    @classmethod
    def fit(cls, cells: Design, changed: Bool[np.ndarray, "cells"], counts: np.ndarray) -> "Probe":
        """Fits the weights by Newton's method. `counts` says how many answers each cell is worth."""
        start = np.zeros(cells.shape[1])
        start[:2] = _CUT / _SPREADS[0], _SLOPE / _SPREADS[1]
        weights, identity = start, np.eye(len(start))

        def loss(weights: np.ndarray) -> float:
            logits, from_prior = cells @ weights, np.square(weights - start).sum() / 2
            return counts @ (np.logaddexp(0, logits) - changed * logits) + from_prior

        for _ in range(30):
            probability = expit(cells @ weights)
            hessian = identity + (cells.T * (counts * probability * (1 - probability))) @ cells
            step = np.linalg.solve(hessian, cells.T @ (counts * (probability - changed)) + weights - start)
            if np.abs(step).max() < 1e-5:
                break
            weights = min((weights - share * step for share in (1, 0.5, 0.1, 0.01)), key=loss)
        return cls(weights.astype(np.float32), np.linalg.inv(hessian).astype(np.float32))

    def logits(self, cells: Design) -> Float[np.ndarray, "*cells"]:
        """Returns logits that are shifted to be positive where change is mapped."""
        return cells @ self.weights - _CUT

    def most_informative(self, cells: Design) -> int:
        """Returns the index of the cell whose answer would most reduce the variance of all."""
        probability = expit(cells @ self.weights)
        curvature, covariances = probability * (1 - probability), cells @ self.covariance @ cells.T
        gains = curvature @ covariances**2 * curvature / (1 + curvature * covariances.diagonal())
        return int(gains.argmax())


def candidates(logits: Float[np.ndarray, "cells"], random: np.random.Generator) -> np.ndarray:
    """Draws some of the cells that lie nearest to the decision boundary. Cells with NaN are left out."""
    (free,) = np.nonzero(np.isfinite(logits))
    near = free[np.abs(logits[free]) <= np.quantile(np.abs(logits[free]), _NEAR_SHARE)] if len(free) else free
    return random.permutation(near)[:_CANDIDATES]


def fit_classes(
    cells: Design, members: Bool[np.ndarray, "cells classes"]
) -> Float[np.ndarray, "features classes"]:
    """Fits a score for each class by ridge regression. The class with the highest score wins."""
    return np.linalg.solve(cells.T @ cells + np.eye(cells.shape[1]), cells.T @ members)

"""Fits a logistic probe on frozen features. It starts from the dates' distance, and answers correct that.

The weights have a Gaussian prior, and Laplace's approximation says how unsure they still are.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import expit, softmax

from cdjax.imagery import IGNORED, UNCHANGED, Raw, Window
from cdjax.inference.engine import Probability
from cdjax.labeling.active_learning.features import Describer, Description

Design = Float[np.ndarray, "*cells features"]
"""The design matrix holds, for each cell, a constant 1 and then the features."""

UNASKED = -2
_CUT = -0.7
"""A cell is mapped as change above this logit, since few answers make the probe timid about what is rare."""
_CERTAIN = 4
"""A cell that was answered gets this logit, or its negative."""
_CANDIDATES, _NEAR_SHARE = 400, 0.06


class Probe(NamedTuple):
    weights: Float[np.ndarray, "features"]
    covariance: Float[np.ndarray, "features features"]

    @classmethod
    def of_prior(cls, start: np.ndarray) -> "Probe":
        """Returns the probe without answers, which maps change where the weights `start` give over 0."""
        identity = np.eye(len(start), dtype=np.float32)
        return cls((start + _CUT * identity[0]).astype(np.float32), identity)

    @classmethod
    def fit(
        cls, start: np.ndarray, cells: Design, changed: Bool[np.ndarray, "cells"], counts: np.ndarray
    ) -> "Probe":
        """Fits the weights by Newton's method. `counts` says how many answers each cell is worth."""
        start = cls.of_prior(start).weights.astype(float)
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


def fit_classes(cells: Design, meanings: np.ndarray, count: int) -> Float[np.ndarray, "features classes"]:
    """Fits a score for each class by ridge regression. The class with the highest score wins."""
    members = meanings[:, None] == np.arange(1, count + 1)
    cells, members = cells[members.any(1)], members[members.any(1)]
    weights = np.linalg.solve(cells.T @ cells + np.eye(cells.shape[1]), cells.T @ members)
    weights[0, ~members.any(0)] = -_CERTAIN  # A class that no answer names is not mapped.
    return weights.astype(np.float32)


class Fitted(NamedTuple):
    """A fit maps tiles. It is replaced whole, so that other threads always draw one state of the map."""

    describe: Describer
    probe: Probe
    class_weights: Float[np.ndarray, "features classes"] | None = None
    answered: dict[str, Int[np.ndarray, "2 cells"]] = {}  # noqa: RUF012
    """Each scene has the numbers of its answered cells in order, and the label of each."""

    def answers_at(
        self, scene: str, rows: np.ndarray, columns: np.ndarray
    ) -> Int[np.ndarray, "rows columns"]:
        numbers, meanings = self.answered.get(scene, np.full((2, 1), UNASKED))
        wanted = self.describe.scale.number(rows[:, None], columns)
        nearest = np.minimum(numbers.searchsorted(wanted), len(numbers) - 1)
        return np.where(numbers[nearest] == wanted, meanings[nearest], UNASKED)

    def probability(
        self, scene: str, tile: Description, window: Window, rows: np.ndarray, columns: np.ndarray
    ) -> Probability:
        """Maps those rows and columns of a tile. A cell that was answered keeps its answer."""
        logits = tile.at(rows, columns, self.probe.weights[:, None])[..., 0] - _CUT
        given = self.answers_at(scene, window.top + rows, window.left + columns)
        logits[(given != UNASKED) & (given != IGNORED)] = _CERTAIN
        logits[(given == UNCHANGED) | ~tile.has_data(rows, columns)] = -_CERTAIN
        if self.class_weights is None:
            return expit(logits)
        scores = np.moveaxis(tile.at(rows, columns, self.class_weights), -1, 0)
        scores += _CERTAIN * (given == np.arange(1, len(scores) + 1)[:, None, None])
        return np.concatenate([expit(logits)[None], softmax(_CERTAIN * scores, 0)])

    def of_tile(self, scene: str, raw: Raw, window: Window) -> Probability:
        rows, columns = np.arange(window.height), np.arange(window.width)
        return self.probability(scene, self.describe(raw), window, rows, columns)

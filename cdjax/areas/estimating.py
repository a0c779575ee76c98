"""Unbiased areas and accuracies from a stratified random sample.

The estimators are those of Olofsson et al., "Good practices for estimating area and assessing accuracy of
land change" (2014). Where a class has several strata they are those of Stehman, "Estimating area and map
accuracy for stratified random sampling when the strata are different from the map classes" (2014).
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cdjax.areas.maps import class_of
from cdjax.imagery.pairs import IGNORED

_Z = 1.96


class Estimate(NamedTuple):
    value: float
    margin: float
    """Half of the 95% interval."""


class Sample(NamedTuple):
    """Each stratum with any area has two points or more, or else a single pixel."""

    areas: Float[np.ndarray, "256"]
    """Of each stratum."""
    strata: Int[np.ndarray, "points"]
    truth: Int[np.ndarray, "points"]

    def total(self, values: Float[np.ndarray, "points"]) -> Estimate:
        """Over the map's area, of what has those values at the points."""
        means, variances = self._moments(values)
        return Estimate(float(self.areas @ means), _Z * math.sqrt(self._weights() @ variances))

    def ratio(self, part: Bool[np.ndarray, "points"], whole: Bool[np.ndarray, "points"]) -> Estimate | None:
        if not (size := self.total(whole).value):
            return None
        ratio = self.total(part).value / size
        return Estimate(ratio, self.total(part - ratio * whole).margin / size)

    def area(self, members: list[int]) -> Estimate:
        """Of those classes together."""
        return self.total(np.isin(self.truth, members))

    def area_within(
        self, members: list[int], areas: Float[np.ndarray, "256"], inside: Bool[np.ndarray, "points"]
    ) -> Estimate:
        """In a zone with those areas of the strata: the mapped area, plus the errors that its points show.

        A zone's few points may show no error by luck. So its margin is at least what the errors of all the
        points would give, were they spread evenly over each stratum.
        """
        errors = np.isin(self.truth, members) * 1.0 - np.isin(class_of(self.strata), members)
        mapped = areas[np.isin(class_of(np.arange(256)), members)].sum()
        shares = np.minimum(areas / np.where(self.areas > 0, self.areas, np.inf), 1)
        means, variances = self._moments(errors)
        spread = shares * (variances + (1 - shares) * means**2)
        own = self.total(errors * inside)
        value = np.clip(mapped + own.value, 0, areas[:IGNORED].sum())
        return Estimate(float(value), max(own.margin, _Z * math.sqrt(self._weights() @ spread)))

    def _moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.bincount(self.strata, minlength=256)
        means = np.bincount(self.strata, values, 256) / np.maximum(points, 1)
        return means, np.bincount(self.strata, (values - means[self.strata]) ** 2, 256) / np.maximum(
            points - 1, 1
        )

    def _weights(self) -> np.ndarray:
        return self.areas**2 / np.maximum(np.bincount(self.strata, minlength=256), 1)

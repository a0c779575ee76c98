"""Estimates unbiased areas and accuracies from a stratified random sample, with 95% intervals.

The estimates and standard errors are those of Olofsson et al., "Good practices for estimating area and
assessing accuracy of land change" (2014). Where a class has several strata they are those of Stehman,
"Estimating area and map accuracy for stratified random sampling when the strata are different from the map
classes" (2014).

Their normal interval fails where change is rare, since a vast stratum whose points show no error seems
certain. So each stratum gets a Jeffreys interval, and MOVER (Zou and Donner 2008) joins those: each end lies
as far from the estimate as the root of the summed squares of the strata's distances to their own ends.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

from cdjax.evaluation.areas import sampling
from cdjax.evaluation.areas.maps import CLASS_OF
from cdjax.imagery import IGNORED

UNKNOWN = -1
"""This stands for the true class of a point that was skipped or answered `unsure`."""
_TAIL = 0.025

ByStratum = Float[np.ndarray, "256"]
ByPoint = Bool[np.ndarray, "points"]
Extent = Float[np.ndarray, "5 strata"]
"""An extent holds five areas for each stratum, in rising order.

They are the interval's low end, the estimate if no unknown point is a hit, the estimate, the estimate if all
unknown points are hits, and the high end.
"""


class Estimate(NamedTuple):
    value: float
    low: float
    high: float
    standard_error: float

    @property
    def margin(self) -> float:
        """Returns the larger of the distances to the interval's ends."""
        return max(self.value - self.low, self.high - self.value)


def jeffreys(hits: np.ndarray, points: np.ndarray) -> Float[np.ndarray, "2 ..."]:
    """Returns the ends of the Jeffreys interval of each share `hits / points`.

    It is widened at the edges as in Brown, Cai and DasGupta, "Interval estimation for a binomial proportion"
    (2001). Without that, it holds a rare share in as few as 88 of 100 samples.
    """

    def low(hits: np.ndarray) -> np.ndarray:
        inner = scipy.special.betaincinv(hits + 0.5, points - hits + 0.5, _TAIL)
        return np.select([hits <= 1, hits == points], [0, _TAIL ** (1 / np.maximum(points, 1))], inner)

    return np.stack([low(hits), 1 - low(points - hits)])


class Sample(NamedTuple):
    """A sample holds the area of each stratum, and the stratum and true class of each point.

    Each stratum with any area has two answered points or more, or else a single pixel. A point whose truth is
    `UNKNOWN` is left out of an estimate, and counts against each end of its interval.
    """

    areas: ByStratum
    strata: Int[np.ndarray, "points"]
    truth: Int[np.ndarray, "points"]

    def area(
        self, members: list[int], areas: ByStratum | None = None, inside: ByPoint | bool = True
    ) -> Estimate:
        """Estimates the area of those classes: the mapped area, plus the errors that the points show.

        A zone is given by the `areas` of its strata and the points `inside` it.
        """
        areas = self.areas if areas is None else areas
        is_mapped = np.isin(CLASS_OF, members)
        is_wrong = (np.isin(self.truth, members) != is_mapped[self.strata]) & inside
        wrong = self._extent(is_wrong, inside)
        wrong[[0, 1, 3, 4]] = np.minimum(wrong[[0, 1, 3, 4]], areas)
        value, below, above = _summed(np.where(is_mapped, areas - wrong[::-1], wrong))
        value, low, high = np.clip([value, value - below, value + above], 0, areas[:IGNORED].sum()).tolist()
        return Estimate(value, low, high, self._standard_error(is_wrong))

    def overall_accuracy(self) -> Estimate | None:
        return self._accuracy(CLASS_OF[self.strata] == self.truth, self.areas > 0)

    def users_accuracy(self, members: list[int]) -> Estimate | None:
        """Estimates how much of what is mapped as those classes truly is so."""
        return self._accuracy(np.isin(self.truth, members), np.isin(CLASS_OF, members))

    def producers_accuracy(self, members: list[int]) -> Estimate | None:
        """Estimates how much of what truly is of those classes is mapped so."""
        is_mapped, is_true = np.isin(CLASS_OF, members), np.isin(self.truth, members)
        extent = self._extent(is_true)
        found, missed = _summed(extent[:, is_mapped]), _summed(extent[:, ~is_mapped])
        if not (whole := found[0] + missed[0]):
            return None
        value = found[0] / whole
        error = self._standard_error(is_true * (is_mapped[self.strata] - value)) / whole
        return Estimate(value, _least_share(found, missed), 1 - _least_share(missed, found), error)

    def widest(self, members: list[int]) -> int:
        """Returns the stratum that adds most to the margin of those classes' area."""
        extent = self._extent(np.isin(self.truth, members))
        return int(max(abs(extent[[0, 4]] - extent[2]), key=_in_quadrature).argmax())

    def points_to_halve(self, members: list[int], pixels: Int[np.ndarray, "256"]) -> int | None:
        """Returns about how many more points would halve that area's interval, if they were like these.

        It is None if no sample that can be drawn would.
        """
        had = np.bincount(self.strata, minlength=256)

        def width(points: np.ndarray) -> float:
            return sum(_summed(self._extent(np.isin(self.truth, members), points=points))[1:])

        half, more = width(had) / 2, 10
        while more <= min(sampling.MOST_POINTS, pixels[:IGNORED].sum() - had.sum()):
            if width(had + sampling.allocate(pixels, more, had)) <= half:
                return more
            more += 10 ** int(math.log10(more)) // 2
        return None

    def _accuracy(self, is_right: ByPoint, is_counted: Bool[np.ndarray, "256"]) -> Estimate | None:
        if not (whole := float(self.areas[is_counted].sum())):
            return None
        right, below, above = _summed(self._extent(is_right)[:, is_counted] / whole)
        error = self._standard_error(is_right & is_counted[self.strata]) / whole
        return Estimate(min(right, 1), max(right - below, 0), min(right + above, 1), error)

    def _extent(
        self, is_hit: ByPoint, inside: ByPoint | bool = True, points: np.ndarray | None = None
    ) -> Extent:
        """Estimates the area of the hits in each stratum. `points` supposes a sample of another size."""
        had, is_unknown = np.bincount(self.strata, minlength=256), self.truth == UNKNOWN
        hits = self._count(is_hit & ~is_unknown)
        counts = np.stack([hits, hits + self._count(is_unknown & inside)])
        points = had if points is None else points
        fewest, most = counts / np.maximum(had, 1)
        low, high = jeffreys(counts * points / np.maximum(had, 1), points)
        return self.areas * [low[0], fewest, self._means(is_hit), most, high[1]]

    def _count(self, where: ByPoint) -> Int[np.ndarray, "256"]:
        return np.bincount(self.strata[where], minlength=256)

    def _means(self, values: np.ndarray) -> ByStratum:
        is_known = self.truth != UNKNOWN
        return np.bincount(self.strata, values * is_known, 256) / np.maximum(self._count(is_known), 1)

    def _standard_error(self, values: np.ndarray) -> float:
        """Returns the standard error of the total over the map, from its values at the points."""
        variances = self._means((values - self._means(values)[self.strata]) ** 2)
        return math.sqrt(self.areas**2 @ (variances / np.maximum(self._count(self.truth != UNKNOWN) - 1, 1)))


def _in_quadrature(distances: np.ndarray) -> float:
    return float(np.linalg.norm(np.maximum(distances, 0)))


def _summed(extent: Extent) -> tuple[float, float, float]:
    """Returns the strata's total, and how far its interval reaches below and above.

    Chance errors partly cancel, whereas the unknown points may all lean one way.
    """
    low, least, value, most, high = extent
    below = np.maximum(value - least, 0).sum() + _in_quadrature(least - low)
    above = np.maximum(most - value, 0).sum() + _in_quadrature(high - most)
    return float(value.sum()), float(below), float(above)


def _least_share(part: tuple[float, ...], rest: tuple[float, ...]) -> float:
    """Returns the low end of part / (part + rest), for two independent results of `_summed`.

    It is the share t at which MOVER's low end of (1 - t) part - t rest is zero.
    """
    (a, below, _), (b, _, above) = part, rest
    if (reach := a**2 - below**2) <= 0:
        return 0.0
    return reach / (reach + a * b + math.sqrt(reach * above**2 + (below * b) ** 2))

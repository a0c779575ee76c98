"""Measures change from the bands alone, by change vector analysis (CVA) and by IR-MAD."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from cdjax.imagery import Raw

Spectra = Float[np.ndarray, "*pixels both_dates_bands"]

_MOST_PIXELS, _MOST_ROUNDS, _SETTLED = 200_000, 30, 1e-3
_LEAST_VARIANCE = 1e-6
"""Where the bands have a variance of 1, a direction with less than this is taken to be constant."""


class Difference(NamedTuple):
    """A difference is a linear map from both dates' bands to a vector that is 0 where nothing has changed."""

    mean: Float[np.ndarray, "both_dates_bands"]
    axes: Float[np.ndarray, "both_dates_bands variates"]

    def __call__(self, spectra: Spectra) -> np.ndarray:
        return (spectra - self.mean) @ self.axes

    def length(self, spectra: Spectra) -> np.ndarray:
        return np.linalg.norm(self(spectra), axis=-1)


def spectra_of(sample: Sequence[Raw]) -> Spectra:
    """Returns a bounded number of the pixels that have data."""
    step = -(-sum(raw.before[..., 0].size for raw in sample) // _MOST_PIXELS)
    pixels = (np.dstack(raw[:2])[... if raw.valid is None else raw.valid] for raw in sample)
    return np.concatenate([each.reshape(-1, each.shape[-1])[::step].astype(float) for each in pixels])


def cva(spectra: Spectra) -> Difference:
    """Subtracts the dates' bands, each standardised (Malila, "Change Vector Analysis", 1980)."""
    before, after = np.split(1 / np.where(np.ptp(spectra, axis=0), spectra.std(0), np.inf), 2)
    return Difference(spectra.mean(0), np.vstack([-np.diag(before), np.diag(after)]))


def irmad(spectra: Spectra) -> Difference:
    """Subtracts the dates' canonical variates, weighting each pixel by its chance of being unchanged.

    The squared length is the chi-square of Nielsen, "The Regularized Iteratively Reweighted MAD Method for
    Change Detection in Multi- and Hyperspectral Imagery" (2007).
    """
    count, standard = spectra.shape[1] // 2, abs(cva(spectra).axes).sum(1)
    weights, earlier = np.ones(len(spectra)), np.empty(0)
    for _ in range(_MOST_ROUNDS):
        centred = (spectra - (mean := np.average(spectra, 0, weights))) * standard
        covariance = (centred.T * weights) @ centred / weights.sum()
        before, after = _whitening(covariance[:count, :count]), _whitening(covariance[count:, count:])
        left, correlations, right = np.linalg.svd(before.T @ covariance[:count, count:] @ after, False)
        if earlier.size > correlations.size:  # The weights have shrunk onto ground of one colour.
            break
        deviations = np.sqrt(np.maximum(2 * (1 - correlations), _LEAST_VARIANCE))
        found = Difference(
            mean, standard[:, None] * np.vstack([-before @ left, after @ right.T]) / deviations
        )
        if earlier.size == correlations.size and np.allclose(earlier, correlations, 0, _SETTLED):
            break
        weights, earlier = scipy.special.chdtrc(len(correlations), found.length(spectra) ** 2), correlations
    return found


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """Returns axes of unit variance. Constant and repeated bands add none."""
    variances, axes = np.linalg.eigh(covariance)
    return axes[:, variances > _LEAST_VARIANCE] / np.sqrt(variances[variances > _LEAST_VARIANCE])

"""Finds change as one step in time in each pixel's P(change) or bands, by least squares in closed form.

The seasons are two harmonics, as in Zhu and Woodcock, "Continuous change detection and classification of land
cover using all available Landsat data". Once they are projected out, a step before date k lowers the squared
error by |sum of the residuals from k on|^2 / |what they leave of the step|^2. Running sums give every k.
"""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cdjax.runtime import require

_CHUNK, _DATES_FOR_SEASONS, _YEARLY_FOR_SEASONS = 2048, 12, 3
_RIDGE = 1e-4
"""It keeps a term of the fit finite where a pixel's clear dates do not determine it."""
_OUTLIER = 4
"""An outlier's squared distance from both its neighbours is this many times theirs from each other."""
_LEAST_SHARE, _LEAST_GAIN = 0.5, 20
"""A change explains this share of a pixel's squared error, and this many times the noise of one date."""
_LEAST_NOISE, _LEAST_STABLE = 0.05, 0.1
"""Noise is at least this share of the bands' spread, and light is measured on this share of the ground."""

Values = Float[Array, "dates bands pixels"]
Clear = Bool[Array, "dates pixels"]
Dated = Int[Array, "2 pixels"]
"""It holds the index of the first clear date after a step and of the last before it, or 0 and 0 for none."""


@jax.jit
def of_probabilities(threshold: float, values: Array, clear: Array) -> Dated:
    """Keeps the best step in P(change) if the dates from then on are above the threshold, in the mean."""
    dates = best_step(values.swapaxes(1, 2), clear, jnp.ones((1, len(clear))))[0]
    is_after = clear & (jnp.arange(len(clear))[:, None] >= dates[0])
    return dates * ((values[..., 0] - threshold).sum(0, where=is_after) > 0)


class BandFit(NamedTuple):
    """A band fit evens out a date as value x gain + offset, in units of the noise of one date."""

    gains: Float[np.ndarray, "dates bands"]
    offsets: Float[np.ndarray, "dates bands"]
    terms: Float[np.ndarray, "terms dates"]

    @jax.jit
    def __call__(self, values: Array, clear: Array) -> Dated:
        values = values.swapaxes(1, 2) * self.gains[..., None] + self.offsets[..., None]
        trusted = without_outliers(values, clear, noise=2, confirm_ends=len(self.terms) > 1)
        dates, explained, total = best_step(values, trusted, jnp.asarray(self.terms))
        return dates * (explained > jnp.maximum(_LEAST_SHARE * total, _LEAST_GAIN))


def of_bands(samples: np.ndarray, clear: np.ndarray, terms: np.ndarray, bands: Sequence[int]) -> BandFit:
    """Measures each date's light on samples of unchanged ground, so that a large change is not evened out.

    If nearly all ground has a step, as with a new sensor, that step is taken for light.
    """
    numbers = range(1, samples.shape[-1] + 1)
    require(set(bands) <= set(numbers), f"The images have {len(numbers)} bands. Choose --bands among those.")
    values = samples * np.isin(numbers, bands or numbers).astype(np.float32)
    ones = np.ones_like(values[:, 0])
    is_stable = in_chunks(_in_noise(values, clear, ones, 0 * ones, terms), samples, clear)[0] == 0
    usual = np.ma.median(np.ma.array(values, mask=np.broadcast_to(~clear[..., None], values.shape)), 0).data
    used = (its & is_stable if is_stable[its].sum() > _LEAST_STABLE * its.sum() else its for its in clear)
    gains, offsets = np.stack([_line(own[its], usual[its]) for own, its in zip(values, used, strict=True)], 1)
    return _in_noise(values, clear, gains, offsets, terms)


def _line(own: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Returns the gains and offsets that give a date the usual mean and spread, but for outlying pixels."""
    gain, offset = np.ones(own.shape[-1]), np.zeros(own.shape[-1])
    for _ in range(4 if len(own) else 0):
        error = np.square((misfit := own * gain - usual) - np.median(misfit, 0)).sum(-1)
        near, rounding = error <= 3 * np.median(error), 1e-3 * abs(usual).mean(0) + 1e-9
        gain = (usual[near].std(0) + rounding) / (own[near].std(0) + rounding)
        offset = usual[near].mean(0) - gain * own[near].mean(0)
    return np.array([gain, offset], np.float32)


def _in_noise(values: np.ndarray, clear: np.ndarray, gains: Any, offsets: Any, terms: Any) -> BandFit:
    """Gives the bands one spread, at which the usual squared distance between successive dates is 2."""
    even = (values * gains[:, None] + offsets[:, None]).swapaxes(0, 1)[clear.T]
    spread = np.where(np.ptp(even, axis=0), even.std(0), np.inf)  # A flat band counts for nothing.
    moves = np.diff(even / spread, axis=0)[np.diff(np.nonzero(clear.T)[0]) == 0]
    unit = spread * np.sqrt(np.median(np.square(moves).sum(-1)) / 2 + len(spread) * _LEAST_NOISE**2)
    return BandFit(gains / unit, offsets / unit, terms)


def terms_of(days: Sequence[datetime.date]) -> Float[np.ndarray, "terms dates"]:
    """Returns a constant and, if there are enough dates a year to show the seasons, two harmonics."""
    years = np.array([(day - days[0]).days for day in days]) / 365.25
    has_seasons = len(days) >= max(_DATES_FOR_SEASONS, _YEARLY_FOR_SEASONS * years[-1])
    waves = [wave(2 * np.pi * n * years) for n in (1, 2) for wave in (np.cos, np.sin) if has_seasons]
    return np.array([np.ones(len(days)), *waves], np.float32)


def best_step(values: Values, clear: Clear, terms: Array) -> tuple[Dated, Array, Array]:
    """Returns the best step beside the terms, the squared error that it removes, and all that there was."""
    basis: list[Array] = []
    for term in terms:  # Gram-Schmidt, since each pixel has clear dates of its own.
        rest = term[:, None] * clear
        for each in basis:
            rest -= each * _over_dates(each * rest)
        basis.append(rest * jax.lax.rsqrt(_over_dates(rest**2) + _RIDGE))
    values = jnp.where(clear[:, None], values, 0)
    residuals = values - sum(each[:, None] * _over_dates(each[:, None] * values) for each in basis)

    def earlier(state: tuple, date: tuple) -> tuple[tuple, Array]:
        residual, projection, count = state = jax.tree.map(jnp.add, state, date)
        return state, (residual**2).sum(0) / jnp.maximum(count - (projection**2).sum(0), 0.01)

    dates = residuals, jnp.stack(basis, 1), clear.astype(jnp.float32)
    _, gains = jax.lax.scan(earlier, jax.tree.map(lambda each: 0 * each[0], dates), dates, reverse=True)
    index = jnp.arange(len(clear))[:, None]
    gains = jnp.where(clear & (index > clear.argmax(0)), gains, 0)
    first = gains.argmax(0)
    last = jnp.where(clear & (index < first), index, 0).max(0)
    return jnp.stack([first, last]), gains.max(0), _over_dates(residuals**2).sum(0)


def without_outliers(values: Values, clear: Clear, noise: float, confirm_ends: bool) -> Clear:
    """Leaves out a date that is unlike its clear neighbours while they agree, as a missed cloud is.

    A pixel's first and last dates have one neighbour. With `confirm_ends`, they must be like that one.
    `noise` is a squared distance that is usual between dates.
    """

    def back(past: tuple[Array, Array], date: tuple[Array, Array]) -> tuple[tuple, Array]:
        value, is_clear = date
        distances = jnp.stack([((value - each) ** 2).sum(0) for each in past])
        return (jnp.where(is_clear, value, past[0]), jnp.where(is_clear, *past)), distances

    def ahead(following: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
        distances, is_clear = date
        to_next, across = following
        across = jnp.nan_to_num(across, nan=0 if confirm_ends else jnp.inf)
        is_outlier = jnp.fmin(distances[0], to_next) > _OUTLIER * (across + noise)
        return jnp.where(is_clear, distances, following), is_clear & ~is_outlier

    unknown = jnp.full_like(values[0], jnp.nan)
    _, distances = jax.lax.scan(back, (unknown, unknown), (values, clear))
    return jax.lax.scan(ahead, jnp.full_like(distances[0], jnp.nan), (distances, clear), reverse=True)[1]


def _over_dates(values: Array) -> Array:
    """Sums over the dates in a loop, which XLA runs three times faster on a CPU than its own sum."""
    return jax.lax.scan(lambda total, each: (total + each, None), jnp.zeros_like(values[0]), values)[0]


def in_chunks(fit: Any, values: np.ndarray, clear: np.ndarray) -> np.ndarray:
    """Runs a compiled fit on chunks of pixels, which all have one shape and suit a CPU's cache."""
    count = clear.shape[1]
    chunks = (np.arange(start, start + _CHUNK) % count for start in range(0, count, _CHUNK))
    return np.concatenate([fit(values.take(each, 1), clear.take(each, 1)) for each in chunks], 1)[:, :count]

import datetime

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies as st

from cdjax.inference.series import steps

best_step = jax.jit(steps.best_step)
without_outliers = jax.jit(steps.without_outliers, static_argnums=3)


def days(count, apart):
    return [datetime.date(2018, 1, 1) + datetime.timedelta(apart * number) for number in range(count)]


def squared_error(columns, values):
    design = np.column_stack(columns)
    return np.square(values - design @ np.linalg.lstsq(design, values)[0]).sum()


@pytest.mark.parametrize("apart", [40, 365])
@hypothesis.given(seed=st.integers(0, 2**16))
def test_the_best_step_is_that_of_trying_every_date_by_least_squares(apart, seed):
    random, terms = np.random.default_rng(seed), steps.terms_of(days(24, apart))
    values, clear = random.normal(5, 1, (24, 3, 4)).astype(np.float32), random.random((24, 4)) > 0.2
    values += 3 * (np.arange(24)[:, None, None] >= random.integers(1, 24, 4))
    dates, explained, totals = best_step(np.where(clear[:, None], values, np.nan), clear, terms)
    for pixel in range(4):
        seen = np.flatnonzero(clear[:, pixel])
        columns, own = list(terms[:, seen].astype(float)), values[seen, :, pixel].astype(float)
        errors = {first: squared_error([*columns, seen >= first], own) for first in seen[1:]}
        total, (first, last) = squared_error(columns, own), dates[:, pixel].tolist()
        assert totals[pixel] == pytest.approx(total, rel=2e-3)
        assert total - errors[first] == pytest.approx(total - min(errors.values()), rel=2e-3)
        assert explained[pixel] == pytest.approx(total - errors[first], rel=2e-3)
        assert last == seen[seen < first].max()


@pytest.mark.parametrize(("count", "apart", "terms"), [(11, 30, 1), (12, 30, 5), (20, 365, 1), (20, 91, 5)])
def test_seasons_are_fitted_only_with_many_dates_a_year(count, apart, terms):
    assert steps.terms_of(days(count, apart)).shape == (terms, count)


@pytest.mark.parametrize(
    ("values", "confirm_ends", "dropped"),
    [
        ([0, 0, 0, 9, 9, 9], True, []),
        ([0, 0, 9, 0, 0, 0], False, [2]),
        ([0, np.nan, 9, np.nan, 0, 0], False, [2]),
        ([0, 0, 40, 9, 9, 9], False, [2]),
        ([9, 0, 0, 0, 0, 9], False, []),
        ([9, 0, 0, 0, 0, 9], True, [0, 5]),
    ],
)
def test_a_lone_date_is_an_outlier_and_a_step_is_none(values, confirm_ends, dropped):
    values = np.array(values, np.float32)[:, None, None]
    clear = ~np.isnan(values[:, 0])
    assert np.flatnonzero(clear & ~without_outliers(values, clear, 1, confirm_ends)).tolist() == dropped

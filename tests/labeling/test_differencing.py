import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from cdjax.labeling.differencing import cva, irmad


def dates(seed, bands=4):
    """The later date is a noisy mixture of the earlier one's bands, but in the first 100 pixels."""
    random = np.random.default_rng(seed)
    before = random.normal(size=(2000, bands))
    after = before + random.normal(0, 0.3, before.shape)
    after[:100] += 3
    return before, after @ (np.eye(bands) + random.uniform(0, 0.2, (bands, bands))) + 5


def nielsens_chi_square(x, y):
    """Solves the paper's generalised eigenproblem, where cdjax whitens and takes an SVD."""
    bands, weights, earlier = x.shape[1], np.ones(len(x)), 9
    for _ in range(30):
        s = np.cov(np.hstack([x, y]).T, aweights=weights, bias=True)
        s11, s12, s22 = s[:bands, :bands], s[:bands, bands:], s[bands:, bands:]
        squares, a = scipy.linalg.eigh(s12 @ np.linalg.solve(s22, s12.T), s11)
        rho = np.sqrt(squares)
        b = np.linalg.solve(s22, s12.T @ a) / rho
        mad = (x - np.average(x, 0, weights)) @ a - (y - np.average(y, 0, weights)) @ b
        chi_square = (mad**2 / (2 * (1 - rho))).sum(1)
        if abs(rho - earlier).max() <= 1e-3:
            break
        weights, earlier = scipy.stats.chi2.sf(chi_square, bands), rho
    return chi_square


def lengths(method, before, after):
    spectra = np.hstack([before, after])
    return method(spectra).length(spectra)


@hypothesis.settings(max_examples=10, deadline=None)
@hypothesis.given(st.integers(0, 99), st.integers(3, 6))
def test_irmad_is_the_papers(seed, bands):
    before, after = dates(seed, bands)
    found = lengths(irmad, before, after)
    np.testing.assert_allclose(found**2, nielsens_chi_square(before, after), rtol=1e-6)
    assert np.median(found[:100]) > np.quantile(found[100:], 0.99)


def test_irmad_of_a_case_worked_by_hand():
    # Both variances are 5 and the covariance is 4, so rho is 0.8. Every difference is the root of 2,
    # so all weights stay equal, and chi-square is (2 / 5) / (2 x 0.2) = 1.
    shared, own = np.array([[1, 1, -1, -1]]).T * 4.5**0.5, np.array([[1, -1, 1, -1]]).T * 0.5**0.5
    np.testing.assert_allclose(lengths(irmad, shared + own, 7 + 3 * (shared - own)), 1)


def test_cva_is_the_distance_of_standard_scores():
    before, after = dates(0)
    expected = np.linalg.norm(scipy.stats.zscore(after) - scipy.stats.zscore(before), axis=1)
    np.testing.assert_allclose(lengths(cva, before, after), expected)


def test_constant_and_repeated_bands_leave_irmad_as_it_is():
    clean = dates(1)
    padded = (np.column_stack([each, np.full(len(each), 0.1), each[:, 0]]) for each in clean)
    np.testing.assert_allclose(lengths(irmad, *padded), lengths(irmad, *clean), rtol=1e-6)


@pytest.mark.parametrize("method", [cva, irmad])
def test_flat_ground_with_one_new_thing(method):
    before = np.zeros((1000, 2))
    before[-20:] = np.arange(40).reshape(20, 2) % 7
    after = before.copy()
    after[:10] = 9, 1
    found = lengths(method, before, after)
    assert found[:10].min() > found[10:-20].max()
    assert not lengths(method, before * 0, before * 0).any()

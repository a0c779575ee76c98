import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from cdjax.evaluation.areas.estimating import UNKNOWN, Sample, jeffreys
from cdjax.evaluation.areas.sampling import allocate
from experiments.area_check import simulate

STRATA = [0, 253, 254, 1]


def by_stratum(values):
    return np.bincount(STRATA, values, 256)


def sample_of(areas, points, hits):
    truth = np.concatenate([np.arange(count) < its for count, its in zip(points, hits, strict=True)])
    return Sample(by_stratum(areas), np.repeat(STRATA, points), truth * 1)


@pytest.mark.parametrize("points", [210, 900])
def test_a_stratums_interval_holds_at_every_rare_share(points):
    hits, shares = np.arange(points + 1), np.geomspace(1e-5, 0.02, 1000)[:, None]
    low, high = jeffreys(hits, np.full(points + 1, points))
    held = (scipy.stats.binom.pmf(hits, points, shares) * ((low <= shares) & (shares <= high))).sum(1)
    assert held.min() > 0.92


def test_the_ends_are_those_of_mover():
    areas, points, hits = np.array([[9000, 600, 150, 250], [170, 40, 30, 60], [2, 3, 9, 51]])
    shares, ends = hits / points, scipy.stats.beta(hits + 0.5, points - hits + 0.5).ppf([[0.025], [0.975]])
    below, above = areas * abs(ends - shares)
    sample, true = sample_of(areas, points, hits), areas * shares
    expected = true.sum() + np.array([0, -np.hypot.reduce(below), np.hypot.reduce(above)])
    assert sample.area([1])[:3] == pytest.approx(expected)
    assert sample.area([1]).margin == pytest.approx(np.hypot.reduce(above))
    assert sample.users_accuracy([1])[:3] == pytest.approx([51 / 60, *ends[:, 3]])

    def end(sign, of_found, of_missed):
        def gap(t):
            reach = np.hypot((1 - t) * of_found[3], t * np.hypot.reduce(of_missed[:3]))
            return (1 - t) * true[3] - t * true[:3].sum() + sign * reach

        return scipy.optimize.brentq(gap, 0, 1)

    expected = true[3] / true.sum(), end(-1, below, above), end(1, above, below)
    assert sample.producers_accuracy([1])[:3] == pytest.approx(expected)


@pytest.mark.parametrize("points", [300, 1000])
@pytest.mark.parametrize("share", [0.002, 0.02, 0.2])
def test_intervals_hold_for_the_map_its_zones_and_its_accuracies(share, points):
    """A third of the change is missed, mostly far from the rest, and mostly in the smaller zone."""
    mapped, changed = 0.8 * share, share * np.array([0.25, 0.03, 0.05, 0.67])
    areas = np.array([1 - 3.5 * mapped, 2 * mapped, 0.5 * mapped, mapped])
    cells = np.zeros((2, 256, 2), int)
    for zone, (ground, change) in enumerate([(0.8, 0.6), (0.2, 0.4)]):
        cells[zone, STRATA] = 1e8 * np.transpose([ground * (areas - changed), change * changed])
    low, high = np.moveaxis(simulate(cells, points, 300, np.random.default_rng(0)), -1, 0)
    assert ((low <= 0) & (high >= 0)).mean(1).min() >= 0.92


def test_the_estimate_of_a_zone_is_unbiased():
    random, strata = np.random.default_rng(0), np.repeat([0, 1], [9000, 1000])
    truth, inside = strata ^ (random.random(10_000) < np.where(strata, 0.3, 0.05)), np.arange(10_000) % 3 == 0
    areas, its = (np.bincount(strata[where], minlength=256) * 1.0 for where in (slice(None), inside))
    draws = np.hstack([random.integers(9000, size=(500, 200)), random.integers(9000, 10_000, (500, 100))])
    values, low, high, errors = np.transpose(
        [Sample(areas, strata[each], truth[each]).area([1], its, inside[each]) for each in draws]
    )
    assert values.mean() == pytest.approx(true := truth[inside].sum(), rel=0.03)
    assert values.std() == pytest.approx(errors.mean(), rel=0.1)
    assert 0.92 < np.mean((low < true) & (true < high)) < 0.995


def test_unsure_points_cannot_hide_change():
    sample = sample_of([9000, 600, 150, 250], [170, 40, 30, 60], [20, 3, 9, 51])
    shy = sample._replace(truth=np.where((sample.strata == 0) & (sample.truth == 1), UNKNOWN, sample.truth))
    assert shy.area([1]).value < sample.area([1]).low < sample.area([1]).value < shy.area([1]).high


@pytest.mark.parametrize(("shares", "widest"), [([0, 0, 0.2, 0.9], 0), ([0, 0.3, 0.3, 0.5], 253)])
def test_the_advised_points_halve_the_interval(shares, widest):
    pixels = by_stratum([10**7, 10**7 if widest else 10**5, 10**4, 10**5]).astype(int)

    def drawn(count):
        points = allocate(pixels, count)[STRATA]
        return sample_of(pixels[STRATA], points, np.round(points * shares))

    first = drawn(300)
    one, other = first.area([1]), drawn(300 + first.points_to_halve([1], pixels)).area([1])
    assert 0.4 < (other.high - other.low) / (one.high - one.low) < 0.51
    assert first.widest([1]) == widest

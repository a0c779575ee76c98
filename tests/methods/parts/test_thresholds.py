import math

import jax
import numpy as np
import pytest

from cdjax.methods.parts.thresholds import Statistics, fairness, gaussian_weight

CHANGE = np.array([[[0.1, 0.0, 0.2, 0.6, 0.8, 0.99]]], np.float32)
VALID = np.array([[[True] * 5 + [False]]])


def test_freematchs_averages_and_thresholds():
    # The confidences 0.9, 1, 0.8, 0.6 and 0.8 have the mean 0.82 and the variance 0.0176.
    moved = Statistics.initial().updated(CHANGE, VALID, momentum=0.75, per_class=False)
    np.testing.assert_allclose(moved.mean, [0.58, 0.58], 1e-6)
    np.testing.assert_allclose(moved.variance, 0.75 / 16 + 0.25 * 0.0176, 1e-6)
    np.testing.assert_allclose(moved.probability, [0.54, 0.46], 1e-6)
    np.testing.assert_allclose(moved.histogram, [0.525, 0.475], 1e-6)
    np.testing.assert_allclose(moved.thresholds(per_class=False), [0.58, 0.58 * 0.46 / 0.54], 1e-6)


def test_each_class_has_its_own_statistics_and_keeps_them_while_absent():
    first = Statistics.initial().updated(CHANGE, VALID, momentum=0, per_class=True)
    np.testing.assert_allclose(first.thresholds(per_class=True), [0.9, 0.7], 1e-6)
    np.testing.assert_allclose(first.variance, [0.02 / 3, 0.01], 1e-5)
    second = first.updated(0 * CHANGE, VALID, momentum=0, per_class=True)
    np.testing.assert_allclose([second.mean, second.variance], [[1, 0.7], [0, 0.01]], 1e-5)
    np.testing.assert_array_equal(second.updated(CHANGE, VALID & False, momentum=0, per_class=True), second)


def test_the_gaussian_is_one_from_its_centre_up():
    weights = gaussian_weight(CHANGE, np.array([0.9, 0.7]), np.array([0.04, 0.01]))
    np.testing.assert_allclose(weights.ravel(), [1, 1, math.exp(-0.5), math.exp(-2), 1, 1], 1e-5)
    assert gaussian_weight(CHANGE, np.array([1, 0.7]), np.zeros(2)).ravel().tolist() == [0, 1, 0, 0, 1, 1]


STATISTICS = Statistics.initial()._replace(probability=np.array([0.9, 0.1]), histogram=np.array([0.95, 0.05]))


def test_fairness_by_hand():
    teacher, student = np.array([0.9 / 0.95, 0.1 / 0.05]), np.array([0.66 / 0.6, 0.34 / 0.4])
    expected = teacher / teacher.sum() @ np.log(student / student.sum())
    assert fairness(STATISTICS, CHANGE, VALID) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kept", [CHANGE < 0.5, CHANGE > 0.5, CHANGE > 1])
def test_fairness_without_a_class_has_a_finite_gradient(kept):
    value, gradient = jax.value_and_grad(fairness, 1)(STATISTICS, CHANGE, kept)
    assert np.isfinite([value, *gradient.ravel()]).all()
    assert kept.any() or value == 0

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdjax.evaluation.scores.counts import Confusion, Tally


def test_scores_by_hand():
    chance = (30 * 50 + 70 * 50) / 100**2
    assert Confusion(tp=20, fp=10, fn=30, tn=40).scores() == pytest.approx(
        {
            "iou": 1 / 3,
            "mean_iou": (1 / 3 + 1 / 2) / 2,
            "mean_f1": (1 / 2 + 2 / 3) / 2,
            "f1": 0.5,
            "f2": 5 * (2 / 3) * 0.4 / (4 * (2 / 3) + 0.4),
            "precision": 2 / 3,
            "recall": 0.4,
            "oa": 0.6,
            "kappa": (0.6 - chance) / (1 - chance),
            **{"tp": 20, "fp": 10, "fn": 30, "tn": 40},
        }
    )


def test_no_change_anywhere_divides_by_nothing():
    scores = Confusion(0, 0, 0, 5).scores()
    assert (scores["iou"], scores["kappa"], scores["oa"]) == (0, 0, 1)


def test_counts_of_a_whole_country_do_not_overflow():
    assert Confusion(4 * 10**10, 10**10, 10**10, 4 * 10**10).scores()["kappa"] == pytest.approx(0.6)


pixels = st.tuples(st.sampled_from([0, 0.1, 0.3, 0.5, 1]) | st.floats(0, 1), st.sampled_from([0, 1, 255]))


@given(st.lists(pixels, min_size=1), st.integers(0, 20))
def test_a_tally_in_parts_equals_plain_counting(pixels, cut):
    probability, label = np.array([p for p, _ in pixels], "f"), np.array([y for _, y in pixels], np.uint8)
    tally = Tally([0.5, 0.1, 0.3])
    tally.add(probability[:cut], label[:cut])
    tally.add(probability[cut:], label[cut:])
    for threshold in tally.thresholds:
        outcomes = list(zip((probability > threshold).tolist(), label.tolist(), strict=True))
        assert tally.at(threshold) == tuple(map(outcomes.count, [(1, 1), (1, 0), (0, 1), (0, 0)]))


def test_the_best_threshold_separates_the_classes_and_is_nearest_to_a_half():
    tally = Tally([0.01, 0.1, 0.2, 0.5])
    tally.add(np.array([0.05, 0.3], "f"), np.array([0, 1]))
    assert tally.best_threshold(tally.thresholds) == 0.2

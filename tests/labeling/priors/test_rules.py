"""Each rule on drawn scenes. A building of 6 x 6 px stands at the left of a lawn that is 12 x 24."""

import numpy as np
import pytest

from cdjax.labeling.priors import rules
from cdjax.labeling.priors.rules import Regions, overlay

LAWN, ROOF, OTHER_ROOF = (1, 0, 0), (0, 1, 0), (0, 0.9, 0.1)


def box(left=2):
    mask = np.zeros((12, 24), bool)
    mask[3:9, left : left + 6] = True
    return mask


NOWHERE, HERE, SHIFTED = box() & False, box(), box(4)


def scene(building, color=ROOF, score=1.0):
    features = np.where(building[..., None], color, LAWN).astype(np.float32)
    return Regions(building.astype(np.int32), np.array([1, score]), features)


def label(changed=NOWHERE, unsure=NOWHERE):
    return np.where(unsure, 255, changed)


@pytest.mark.parametrize("rule", rules.RULES)
def test_a_building_that_appears_or_vanishes_is_change(rule):
    threshold = 30 if rule in ("feature", "distance") else 0
    for dates in ((scene(NOWHERE), scene(HERE)), (scene(HERE), scene(NOWHERE))):
        np.testing.assert_array_equal(rules.RULES[rule](*dates, threshold), label(HERE))


@pytest.mark.parametrize("rule", rules.RULES)
def test_a_new_colour_is_no_change(rule):
    """The two roofs' features are 6 degrees apart."""
    threshold = 30 if rule in ("feature", "distance") else 0
    np.testing.assert_array_equal(rules.RULES[rule](scene(HERE), scene(HERE, OTHER_ROOF), threshold), label())


@pytest.mark.parametrize(
    ("rule", "threshold", "expected"),
    [
        ("pixel", 0, label(HERE ^ SHIFTED)),
        ("instance", 0, label()),
        ("mixed", 0, label(unsure=HERE ^ SHIFTED)),
        # The IoU is 24 / 48.
        ("instance", 0.49, label()),
        ("instance", 0.5, label(HERE | SHIFTED)),
        ("mixed", 0.5, label(HERE ^ SHIFTED, unsure=HERE & SHIFTED)),
        # Under either roof, the other date is a third lawn: atan(1 / 2) is 26.6 degrees.
        ("feature", 30, label()),
        ("feature", 27, label(unsure=HERE | SHIFTED)),
        ("feature", 26, label(HERE | SHIFTED)),
        # The mean cosine under a roof is 2 / 3, or 48.2 degrees. On the rims it is half of that, or 70.5.
        ("distance", 48, label(HERE | SHIFTED)),
        ("distance", 70, label(HERE ^ SHIFTED)),
        ("distance", 74, label()),
    ],
)
def test_a_shift_of_two_pixels(rule, threshold, expected):
    np.testing.assert_array_equal(rules.RULES[rule](scene(HERE), scene(SHIFTED), threshold), expected)


def test_a_season_that_turns_all_features_counts_for_less():
    """By 90 degrees, less a quarter of that."""
    dates = scene(NOWHERE), scene(NOWHERE)._replace(features=scene(~NOWHERE).features)
    assert (rules.distance(*dates, 67) == 1).all()
    assert not rules.distance(*dates, 71).any()


@pytest.mark.parametrize("rule", ["pixel", "instance", "mixed"])
def test_a_doubtful_region_is_unsure(rule):
    np.testing.assert_array_equal(
        rules.RULES[rule](scene(NOWHERE), scene(HERE, score=0.79), 0), label(unsure=HERE)
    )


def test_features_may_be_coarser_than_the_regions():
    dates = [each._replace(features=each.features[::3, ::2]) for each in (scene(NOWHERE), scene(HERE))]
    np.testing.assert_array_equal(rules.feature(*dates, 85), label(HERE))


def test_the_smaller_of_two_masks_wins():
    for masks in ([(HERE, 0.9), (HERE | SHIFTED, 0.5)], [(HERE | SHIFTED, 0.5), (HERE, 0.9)]):
        ids, scores, _ = Regions.from_masks(masks, HERE.shape)
        np.testing.assert_array_equal(scores[ids], np.select([HERE, SHIFTED], [0.9, 0.5], 1))


def test_two_dates_cut_each_other_into_pieces():
    assert overlay(scene(HERE), scene(SHIFTED))[5, :12].tolist() == [0, 0, 2, 2, 3, 3, 3, 3, 1, 1, 0, 0]

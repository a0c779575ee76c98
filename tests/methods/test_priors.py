"""The methods that learn from priors, against NumPy."""

import itertools

import jax
import numpy as np
import pytest
from scipy.special import expit

from cdjax.methods.losses import source_alignment
from cdjax.methods.parts.target import Target, snap
from cdjax.methods.prior_guided import PriorGuided
from cdjax.methods.teacher_student import RegionSnapping
from cdjax.models.ops import resize
from cdjax.runtime.errors import UserError
from tests.methods.support import clock, entropy, make_batch, model
from tests.support import normal


def test_a_region_takes_its_majority():
    regions = np.array([[[1, 1, 1, 2, 2, 2, 2, 0, 0]]])
    changed, valid = np.array([[[[1, 1, 0, 1, 1, 0, 0, 1, 0]]], [[[1, 1, 1, 1, 0, 1, 1, 1, 1]]]], bool)
    snapped = snap(Target(None, changed, np.float32([[[1, 0.5, 1, 1, 1, 1, 0, 0.2, 1]]]), valid), regions)
    assert snapped.changed.ravel().tolist() == [1, 1, 1, 0, 0, 0, 0, 1, 0]
    np.testing.assert_allclose(snapped.weight.ravel(), [0.5] * 3 + [1 / 3] * 4 + [0.2, 1], rtol=1e-6)


def test_a_region_between_the_two_shares_keeps_its_pixels():
    regions = np.repeat([1, 2, 3], 5)[None, None]
    changed = np.array([[[1, 1, 1, 1, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0]]], bool)
    weight = np.float32([[[1, 1, 1, 0, 1, 1, 0, 1, 1, 1, 1, 0, 0, 1, 0]]])
    snapped = snap(Target(None, changed, weight, regions > 0), regions, fill_share=0.7, erase_share=0)
    assert snapped.changed.ravel().tolist() == [1] * 6 + [0] * 9
    np.testing.assert_allclose(snapped.weight.ravel(), [0.6] * 5 + [1, 0, 1, 1, 1] + [0.4] * 5, rtol=1e-6)


def test_no_region_can_be_both_filled_and_erased():
    with pytest.raises(UserError, match=r"erase_share is 0\.6\. Give at most its fill_share"):
        RegionSnapping(erase_share=0.6)


@pytest.mark.parametrize(("shares", "labels"), [({}, 1), ({"fill_share": 1.0, "erase_share": 0.0}, 2)])
def test_the_student_is_taught_snapped_labels(shares, labels):
    method, batch, student = RegionSnapping(confidence=0.5, **shares), make_batch(), model(1)
    result = jax.jit(
        lambda: method.loss(student, method.initial_state(student.variables), batch, clock(50))
    )()
    for changed, regions in zip(
        np.asarray(result.diagnostics.taught.changed), batch.hints["regions"], strict=True
    ):
        assert [len(set(changed[regions == region])) for region in (1, 2)] == [labels, labels]


def test_the_second_head_learns_the_mixed_priors_with_a_falling_weight():
    method, batch = PriorGuided(cutmix_chance=1), make_batch()
    student = model(0, method)
    result = jax.jit(lambda: method.loss(student, (), batch, clock(25)))()
    box, prior = np.asarray(result.diagnostics.pasted), batch.hints["prior"]
    assert 0 < box.mean() < 1
    mixed, before = np.where(box, prior[::-1], prior), batch.views["strong"].before
    np.testing.assert_array_equal(
        result.diagnostics.taught.view.before, np.where(box[..., None], before[::-1], before)
    )

    logits = resize.bilinear(
        result.passes[2].output.features @ student.heads["params"]["kernel"][0, 0], (8, 8)
    )
    guidance = entropy(expit(np.diff(logits)[..., 0]), mixed == 1)[mixed != 255].mean()
    assert result.logs["guidance"] == pytest.approx(guidance, rel=1e-5)
    others = result.logs["supervised"] + result.logs["consistency"]
    assert result.loss == pytest.approx(float(others) + 0.1 * 0.75 * guidance, rel=1e-5)


def test_source_alignment_is_the_sum_over_pairs_of_centres():
    features, anchors = normal(2, 3, 3, 4), normal(3, 3, 3, 4, seed=1)
    members, theirs = normal(2, 3, 3, 2, seed=2) > 0, normal(3, 3, 3, 2, seed=3) > 0
    theirs[0, ..., 1] = False
    total = 0
    for i, j, k in itertools.product(range(2), range(3), range(2)):
        one, other = features[i][members[i, ..., k]].sum(0), anchors[j][theirs[j, ..., k]].sum(0)
        total += other.any() and (1 - one @ other / np.linalg.norm(one) / np.linalg.norm(other)) / 2
    assert source_alignment(features, members, anchors, theirs) == pytest.approx(total / 12, rel=1e-5)
    assert not jax.grad(source_alignment, 2)(features, members, anchors, theirs).any()

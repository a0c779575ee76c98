import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cdjax.methods.model import View
from cdjax.methods.parts import difficulty
from cdjax.methods.parts.difficulty import fuse, uncertainty
from cdjax.methods.parts.target import Target


def test_uncertainty_by_hand():
    change = np.array([0, 0.2, 0.5, 1], np.float32)
    entropy = -math.e * (0.9 * 0.2 * math.log(0.2) + 0.1 * 0.8 * math.log(0.8))
    even = math.e / 2 * math.log(2)
    np.testing.assert_allclose(uncertainty(change, 0.1, amplify=False), [0, entropy, even, 0], 1e-5)
    np.testing.assert_allclose(uncertainty(change, 0.1, amplify=True), [0, 0.4 * entropy, even, 0], 1e-5)
    assert uncertainty(np.linspace(0, 1, 1001), 0, amplify=False).max() == pytest.approx(1, abs=1e-5)


def numbered(*numbers):
    """Pairs of 8 px whose every value is their number."""
    maps = jnp.array(numbers, np.float32)[:, None, None] * np.ones((8, 8), np.float32)
    return Target(View(maps[..., None], maps[..., None]), maps > 5, maps, maps >= 0)


@pytest.mark.long
def test_the_most_uncertain_box_comes_from_a_label_or_from_a_surer_pair():
    doubt = np.zeros((3, 8, 8), np.float32)
    doubt[0], doubt[1, 0, 0] = 0.5, 0.001
    doubt[0, 4:, 2:6], doubt[2, 1:5, 4:] = 0.9, 0.4  # So the pairs' means are 0.6, next to 0, and 0.1.
    keys = jax.random.split(jax.random.key(0), 1000)
    fused, boxes = jax.vmap(lambda key: fuse(numbered(0, 1, 2), numbered(7, 8), doubt, 0.5, key))(keys)

    assert (boxes == (doubt > np.array([0.5, 1, 0])[:, None, None])).all()
    np.testing.assert_array_equal(fused.view.after[..., 0], fused.weight)
    assert (fused.weight == numbered(0, 1, 2).weight)[~boxes].all()
    donors = [np.bincount(fused.weight[:, pair, 4, 5].astype(int), minlength=8) / 1000 for pair in (0, 2)]
    np.testing.assert_allclose(
        donors, [[0, 0.2, 0.2, 0, 0, 0, 0, 0.6], [0, 0.9, 0, 0, 0, 0, 0, 0.1]], atol=0.04
    )


def test_easiness_is_agreement_times_confidence_and_no_change_agrees():
    student = np.array([[[1, 1, 0, 0.3, 1]], [[0, 0, 0, 0, 0]]], np.float32)
    teacher = np.array([[[1, 0, 0.2, 0.3, 0]], [[0, 0, 0, 0, 1]]], np.float32)
    valid = np.broadcast_to(np.arange(5) < 4, student.shape)
    expected = [0.252 / 0.502 * (0.75 + 0.5) / 2, 1]
    np.testing.assert_allclose(difficulty.easiness(student, teacher, valid, 0.95), expected, 1e-6)


def test_the_easiest_pair_is_matched_with_the_hardest():
    easy, opposite = difficulty.match(np.array([0.5, 0.9, 0.1, 0.7]))
    assert (easy.tolist(), opposite.tolist()) == ([False, True, False, True], [3, 2, 1, 0])


def test_a_hard_pair_stays_near_its_weak_view():
    blended = difficulty.blend(numbered(0, 0).view, numbered(4, 4).view, np.array([0.25, 1]))
    np.testing.assert_array_equal(blended, numbered(1, 4).view)

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from cdjax.methods.model import View
from cdjax.methods.parts.target import Target, cutmix_box, heaviest_box


def test_cutmix_boxes_have_unimatchs_chance_areas_and_aspects():
    masks = np.asarray(jax.jit(lambda: cutmix_box(jax.random.key(0), (600, 200, 200), chance=0.5))())
    drawn = masks[masks.any((1, 2))]
    assert len(drawn) == pytest.approx(300, abs=40)
    tall, wide = drawn.any(2).sum(1), drawn.any(1).sum(1)
    np.testing.assert_array_equal(drawn.sum((1, 2)), tall * wide)
    area, aspect = tall * wide / 200**2, tall / wide
    assert (area.min(), area.mean(), area.max()) == pytest.approx((0.02, 0.21, 0.4), abs=0.02)
    assert (aspect.min(), aspect.max()) == pytest.approx((0.3, 3.3), rel=0.2)
    assert all(edge.any() for edge in (drawn[:, 0], drawn[:, -1], drawn[:, :, 0], drawn[:, :, -1]))


@given(st.integers(0, 2**32 - 1))
def test_the_heaviest_box_is_the_one_that_trying_all_finds(seed):
    values = np.random.default_rng(seed).integers(0, 256, (2, 12, 20)) / 255
    for mask, weights in zip(np.asarray(heaviest_box(values, 0.25)), values, strict=True):
        assert (mask.any(1).sum(), mask.any(0).sum(), mask.sum()) == (3, 5, 15)
        assert weights[mask].sum() == pytest.approx(sliding_window_view(weights, (3, 5)).sum((2, 3)).max())


def test_pasting_takes_both_dates_the_label_and_its_weight():
    images = np.zeros((1, 1, 3, 2), np.float32)
    own = Target.from_confident(
        View(images, images + 1), np.array([[[0.99, 0.6, 0.3]]]), images[..., 0] == 0, 0.9
    )
    donor = Target.from_label(View(images + 2, images + 3), np.array([[[0, 255, 1]]]))
    view, changed, weight, valid = own.paste(donor, np.array([[[False, True, True]]]))
    assert (view.before[0, 0, :, 1].tolist(), view.after[0, 0, :, 0].tolist()) == ([0, 2, 2], [1, 3, 3])
    assert changed.ravel().tolist() == valid.ravel().tolist() == [True, False, True]
    assert weight.ravel().tolist() == [1, 0, 1]

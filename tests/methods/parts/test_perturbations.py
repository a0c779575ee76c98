import cv2
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st

from cdjax.methods.parts import perturbations
from cdjax.runtime.collectives import example_keys, example_uniform
from tests.support import assert_close, normal

KEY = jax.random.key(0)
FEATURES = np.abs(normal(3, 6, 5, 200)) + 0.1
object_boxes = jax.jit(perturbations.object_boxes)


def test_dropout_doubles_or_zeroes_whole_channels_for_each_example():
    factors = np.asarray(perturbations.channel_dropout(FEATURES, example_keys(KEY, 3))) / FEATURES
    assert set(factors.ravel()) == {0, 2}
    assert (factors == factors[:, :1, :1]).all()
    assert factors.mean() == pytest.approx(1, abs=0.12)
    assert (factors[0] != factors[1]).any()


def test_noise_is_within_three_tenths_and_one_for_the_batch():
    factors = np.asarray(perturbations.noise(FEATURES, KEY)) / FEATURES
    assert (factors.min(), factors.mean(), factors.max()) == pytest.approx((0.7, 1, 1.3), abs=0.01)
    assert_close(factors[0], factors[2], 1e-6)


def test_the_most_active_cells_of_each_image_are_dropped():
    activity = np.array([[0.1, 0.69, 0.8, 0.91, 1], [10, 9.1, 8, 6.9, 1]], np.float32)
    features = activity[:, None, :, None] * np.array([0.5, 1.5], np.float32)
    dropped = jax.vmap(lambda key: perturbations.drop_most_active(features, key))(jax.random.split(KEY, 200))
    kept = np.asarray(dropped).any(-1).mean(0)[:, 0]
    np.testing.assert_allclose(kept, [[1, 1, 0.5, 0, 0], [0, 0, 0.5, 1, 1]], atol=0.1)


@pytest.mark.long
def test_the_adversarial_step_is_the_authors_finite_difference_in_float64():
    features, hidden, last = normal(2, 3, 3, 4), normal(4, 5, seed=1), normal(5, seed=2)
    ours = perturbations.adversarial(features, lambda x: jax.nn.relu(x @ hidden) @ last, KEY) - features

    def log_softmax(x):
        odds = (x @ torch.tensor(hidden).double()).relu() @ torch.tensor(last).double()
        return torch.stack([0 * odds, odds], -1).log_softmax(-1)

    def unit(x):
        return x / x.square().sum((1, 2, 3), keepdim=True).sqrt()

    start = torch.tensor(features).double()
    probe = unit(torch.tensor(np.asarray(example_uniform(KEY, 2, 3, 3, 4))).double() - 0.5).requires_grad_()
    torch.nn.functional.kl_div(
        log_softmax(start + 1e-6 * probe), log_softmax(start).exp(), reduction="batchmean"
    ).backward()
    assert_close(ours, 2 * unit(probe.grad).numpy(), 1e-4)


def test_a_decoder_that_nothing_moves_gets_no_adversarial_step():
    moved = perturbations.adversarial(FEATURES, lambda x: 0 * x.sum(-1) + 200, KEY)
    np.testing.assert_array_equal(moved, FEATURES)


@given(st.integers(0, 2**32 - 1), st.floats(0, 1))
def test_objects_are_scipys(seed, density):
    changed = np.random.default_rng(seed).random((1, 9, 13)) < density
    boxes = np.asarray(object_boxes(changed))[0]
    objects, _ = scipy.ndimage.label(changed[0], np.ones((3, 3)))
    for number, (rows, columns) in enumerate(scipy.ndimage.find_objects(objects), 1):
        last = np.flatnonzero(objects == number)[-1]
        assert (
            boxes[objects == number] == [last, rows.stop - 1, columns.stop - 1, -rows.start, -columns.start]
        ).all()
    assert (boxes[objects == 0] < -13).all()


def cut_cells(changed, stride, key=KEY):
    ones = jnp.ones((1, *changed.shape, 1))
    return (
        np.asarray(perturbations.guided_cutout(ones, object_boxes(changed[None]), stride, key))[0, ..., 0]
        == 0
    )


def test_each_large_object_loses_a_box_of_four_tenths_of_its_sides():
    changed = np.zeros((32, 32), bool)
    changed[2:12, 3:18] = changed[20:25, 20:30] = changed[28:30, 2:4] = True
    cuts = np.stack([cut_cells(changed, 8, key) for key in jax.random.split(KEY, 12)])
    assert (cuts[:, 2:12, 3:18].sum((1, 2)) == 4 * 6).all()
    assert (cuts[:, 20:25, 20:30].sum((1, 2)) == 2 * 4).all()
    assert (cuts.sum((1, 2)) == 4 * 6 + 2 * 4).all()
    assert len(np.unique(cuts, axis=0)) > 8


@pytest.mark.parametrize("radius", [8, 13, 21, 30])
def test_a_disc_is_cut_if_opencv_gives_its_outline_over_fifty_points(radius):
    disc = np.hypot(*np.ogrid[-32:32, -32:32]) <= radius + 0.3
    (header,), _ = cv2.findContours(disc.astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    assert cut_cells(disc[::2, ::2], stride=2).any() == (len(header) > 50)

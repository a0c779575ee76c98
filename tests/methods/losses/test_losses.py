import itertools
import math

import jax
import numpy as np
import pytest
import torch

from cdjax.methods import losses
from cdjax.methods.losses import LOSSES, feature_alignment
from cdjax.training.style import patch_nce
from tests.support import normal


def test_cross_entropy_is_pytorchs_with_ignored_pixels():
    logits, label = 5 * normal(2, 4, 5, 2), np.random.default_rng(0).choice([0, 1, 255], (2, 4, 5))
    expected = torch.nn.functional.cross_entropy(
        torch.tensor(logits).permute(0, 3, 1, 2), torch.tensor(label), ignore_index=255
    )
    assert losses.cross_entropy(logits, label.astype(np.uint8)) == pytest.approx(expected.item(), rel=1e-6)


def test_dice_by_hand():
    # P(change) is 0.5, 0.75 and, where it is ignored, 0.75.
    logits = np.array([[[[0, 0], [0, math.log(3)], [0, math.log(3)]]]], "f")
    assert losses.dice(logits, np.array([[[0, 1, 255]]])) == pytest.approx(1 - (1.5 + 1) / (1.25 + 1 + 1))


def test_the_loss_of_classes_by_hand():
    # P(class 1) is 0.5 and 0.25 on the marked pixels. The unmarked one and the ignored one do not count.
    logits = np.array([[[[0, 0], [0, math.log(3)], [5, 0], [0, 5]]]], "f")
    label = np.uint8([[[1, 2, 0, 255]]])
    assert losses.class_cross_entropy(logits, label) == pytest.approx(-math.log(0.5 * 0.75) / 2)


def test_the_contrastive_loss_by_hand():
    distance, label = np.array([[[[1], [3], [0.5], [2.5], [9]]]], "f"), np.array([[[0, 0, 1, 1, 255]]])
    assert losses.contrastive(distance, label) == pytest.approx(((1 + 9) / 2 + (1.5**2 + 0) / 2) / 2)


def test_the_edge_loss_pixel_by_pixel():
    logits, label = normal(1, 9, 10, 2), np.random.default_rng(0).choice([0, 0, 1, 255], (1, 9, 10))
    known = np.argwhere(label[0] != 255)
    truth, weighted = label[0][*known.T], []
    for place, own in zip(known, truth, strict=True):
        near, scores = truth[np.hypot(*(known - place).T) <= 3], logits[0][*place]
        weighted.append(abs(own - near.mean()) * (np.logaddexp(*scores) - scores[own]))
    assert losses.edge(logits, label) == pytest.approx(np.mean(weighted), rel=1e-5)


def test_patch_nce_is_a_cross_entropy_among_patches():
    redrawn, originals, strangers = torch.nn.functional.normalize(torch.tensor(normal(3, 1, 5, 4)), dim=-1)
    internal = torch.nn.functional.cross_entropy(redrawn[0] @ originals[0].T / 0.07, torch.arange(5))
    scores = torch.cat([(redrawn * originals).sum(-1).T, redrawn[0] @ strangers[0].T], dim=1)
    external = torch.nn.functional.cross_entropy(scores / 0.07, torch.zeros(5, dtype=int))
    assert patch_nce(redrawn.numpy(), originals.numpy()) == pytest.approx(internal.item(), rel=1e-5)
    assert patch_nce(redrawn.numpy(), originals.numpy(), strangers.numpy()) == pytest.approx(
        external.item(), rel=1e-5
    )


@pytest.mark.parametrize("name", LOSSES)
def test_a_batch_that_is_all_ignored_teaches_nothing(name):
    loss, gradient = jax.value_and_grad(LOSSES[name])(
        100 * normal(1, 3, 3, 2), np.full((1, 3, 3), 255, np.uint8)
    )
    assert loss == 0
    assert not gradient.any()


def test_feature_alignment_is_the_sum_over_pairs_of_images():
    features, members = normal(3, 4, 4, 5), normal(3, 4, 4, 2, seed=1) > 0.5
    members[1, ..., 1] = False
    total = 0
    for i, j, k in itertools.product(range(3), range(3), range(2)):
        if members[i, ..., k].any() and members[j, ..., k].any():
            one, other = (features[image][members[image, ..., k]].mean(0) for image in (i, j))
            total += (1 - one @ other / np.linalg.norm(one) / np.linalg.norm(other)) / 2
    assert feature_alignment(features, members) == pytest.approx(total / (2 * 3**2), rel=1e-5)


def test_feature_alignment_without_a_confident_pixel_has_a_zero_gradient():
    loss, gradient = jax.value_and_grad(feature_alignment)(normal(2, 3, 3, 4), np.zeros((2, 3, 3, 2), bool))
    assert loss == 0
    assert not gradient.any()

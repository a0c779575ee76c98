"""A tiny model and batch, and NumPy's view of them."""

import jax
import numpy as np
from scipy.special import expit, xlogy

from cdjax.data.batches.views import VIEWS
from cdjax.methods.method import Batch, Clock
from cdjax.methods.model import Model, View
from cdjax.models.network import initialize
from tests.support import normal
from tests.tiny import Tiny


def clock(step, total=100, seed=0):
    return Clock(np.int32(step), total, jax.random.key(seed))


def model(seed, method=None):
    heads = method and method.initial_heads(np.zeros((1, 4, 4, 4), np.float32), jax.random.key(seed))
    return Model(Tiny(), initialize(Tiny(), seed, bands=3), heads)


def make_batch(unlabeled=2, valid=True):
    views = {name: View(*normal(2, unlabeled, 8, 8, 3, seed=seed)) for seed, name in enumerate(VIEWS)}
    label = (normal(2, 8, 8) > 0).astype(np.uint8)
    draws = np.random.default_rng(0).integers(3, size=(2, unlabeled, 8, 8))
    hints = {"prior": np.uint8([0, 1, 255])[draws[0]], "regions": draws[1].astype(np.uint8)}
    return Batch(
        View(*normal(2, 2, 8, 8, 3, seed=50)), label, views, np.full((unlabeled, 8, 8), valid), hints
    )


def change(output):
    logits = np.asarray(output.logits, float)
    return expit(logits[..., 1] - logits[..., 0])


def trained(student, view):
    """P(change) in training mode."""
    return change(student.train(view)[0].output)


def entropy(probability, changed):
    changed = np.asarray(changed, float)
    return -xlogy(changed, probability) - xlogy(1 - changed, 1 - probability)


def sure(probability):
    return np.maximum(probability, 1 - probability)

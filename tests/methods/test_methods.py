import math

import jax
import numpy as np
import pytest
from scipy.special import log_softmax, softmax

from cdjax.methods import METHODS
from cdjax.methods.fpa import FPA
from cdjax.methods.mean_teacher import MeanTeacher
from cdjax.methods.method import Batch, Clock
from cdjax.methods.model import Model, View
from cdjax.models.network import initialize
from tests.support import normal
from tests.tiny import Tiny


def clock(step, total=100):
    return Clock(np.int32(step), total, jax.random.key(0))


def model(seed):
    return Model(Tiny(), initialize(Tiny(), seed, bands=3))


def make_batch(unlabeled=2, valid=True):
    views = {
        name: View(*normal(2, unlabeled, 8, 8, 3, seed=seed)) for seed, name in enumerate(("weak", "strong"))
    }
    label = (normal(2, 8, 8) > 0).astype(np.uint8)
    return Batch(View(*normal(2, 2, 8, 8, 3, seed=5)), label, views, np.full((unlabeled, 8, 8), valid))


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("unlabeled", [2, 3])
def test_without_a_valid_unlabeled_pixel_the_gradient_is_the_supervised_one(name, unlabeled):
    student, batch = model(0), make_batch(unlabeled, valid=False)

    def gradient(method):
        def loss(params):
            moved = Model(Tiny(), {**student.variables, "params": params})
            return method.loss(moved, method.initial_state(student.variables), batch, clock(50)).loss

        return jax.tree.leaves(jax.jit(jax.grad(loss))(student.variables["params"]))

    for ours, supervised in zip(gradient(METHODS[name]()), gradient(METHODS["supervised"]()), strict=True):
        assert np.abs(ours).max() > 0
        np.testing.assert_allclose(ours, supervised, atol=1e-5)


def test_fpa_averages_confident_pixels_over_all_pixels():
    student, batch = model(0), make_batch()
    weak, strong = (
        np.asarray(student.train(batch.views[name])[0].output.logits) for name in ("weak", "strong")
    )
    confident = softmax(weak, -1).max(-1) >= 0.55
    assert 0 < confident.mean() < 1
    entropy = -np.take_along_axis(log_softmax(strong, -1), weak.argmax(-1)[..., None], -1)[..., 0]

    logs = jax.jit(lambda: FPA(confidence=0.55).loss(student, (), batch, clock(0)).logs)()
    assert logs["prediction_alignment"] == pytest.approx((entropy * confident).mean(), rel=1e-5)
    assert logs["confident_share"] == pytest.approx(confident.mean())


def test_mean_teacher_ramps_up_the_squared_distance_from_the_teacher():
    student, teacher, batch = model(0), model(1), make_batch()
    target = softmax(np.asarray(teacher.predict(batch.views["weak"]).logits), -1)
    guess = softmax(np.asarray(student.train(batch.views["strong"])[0].output.logits), -1)

    lesson = jax.jit(lambda: MeanTeacher(weight=3).loss(student, teacher.variables, batch, clock(5)))()
    expected = 3 * math.exp(-5 * 0.5**2) * np.square(guess - target).mean()
    assert lesson.loss - lesson.logs["supervised"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("step", "decay"), [(0, 0), (3, 0.75), (5000, 0.996)])
def test_the_teacher_follows_parameters_and_statistics(step, decay):
    teacher = model(0).variables
    student = jax.tree.map(lambda leaf: leaf + 1, teacher)
    moved = MeanTeacher().update(Model(Tiny(), student), teacher, make_batch(), clock(step))
    for new, old in zip(jax.tree.leaves(moved), jax.tree.leaves(teacher), strict=True):
        np.testing.assert_allclose(new - old, 1 - decay, atol=1e-6)
    assert MeanTeacher().scored_variables(student, moved) is moved

"""How the thesis's parts are put together. tests/methods/parts has each on its own."""

import math

import jax
import numpy as np
import pytest

from cdjax.methods.model import Model
from cdjax.methods.parts.difficulty import easiness, uncertainty
from cdjax.methods.parts.thresholds import fairness
from cdjax.methods.teacher_student import AdaptiveAugmentation, AdaptiveThreshold, AdaSemiCD, TeacherStudent
from tests.methods.support import change, clock, entropy, make_batch, model, sure, trained
from tests.tiny import Tiny

BATCH = make_batch(unlabeled=4)


@pytest.fixture(scope="module")
def student():
    return model(0)


@pytest.fixture(scope="module")
def teacher():
    """One that calls a fifth of the pixels change, some of them confidently."""
    variables = model(1).variables
    classifier = variables["params"]["classifier"]
    classifier["kernel"] *= 30
    odds = np.diff(Model(Tiny(), variables).predict(BATCH.views["weak"]).logits)
    classifier["bias"] = np.array([np.quantile(odds, 0.8), 0], np.float32)
    return Model(Tiny(), variables)


@pytest.fixture(scope="module")
def labels(teacher):
    return change(teacher.predict(BATCH.views["weak"]))


def loss_of(method, student, teacher):
    return jax.jit(
        lambda batch: method.loss(student, method.initial_state(teacher.variables), batch, clock(5))
    )(BATCH)


def test_with_no_part_the_teachers_confident_labels_are_ramped_in(student, teacher, labels):
    result = loss_of(TeacherStudent(confidence=0.7, weight=2), student, teacher)
    masked = entropy(trained(student, BATCH.views["strong"]), labels > 0.5) * (sure(labels) >= 0.7)
    assert 0 < (masked > 0).mean() < 1
    expected = 2 * math.exp(-5 * 0.5**2) * masked.mean()
    assert result.loss - result.logs["supervised"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("gaussian", [False, True])
def test_each_class_is_weighted_by_its_own_floored_mean_confidence(student, teacher, labels, gaussian):
    classes = [sure(labels)[labels <= 0.5], sure(labels)[labels > 0.5]]
    floor = float(classes[0].mean() + classes[1].mean()) / 2
    method = AdaptiveThreshold(gaussian_weights=gaussian, threshold_floor=floor, memory_share=0, ramp_share=0)
    result = loss_of(method, student, teacher)

    thresholds, variances = np.array([(max(each.mean(), floor), each.var()) for each in classes]).T
    np.testing.assert_allclose(method.thresholds(result.state), thresholds, 1e-5)
    shortfall = np.minimum(sure(labels) - thresholds[1 * (labels > 0.5)], 0)
    weight = np.exp(-(shortfall**2) / (2 * variances[1 * (labels > 0.5)] / 4)) if gaussian else shortfall == 0
    strong = trained(student, BATCH.views["strong"])
    penalty = 0.01 * float(fairness(result.state.statistics, strong, shortfall == 0))
    expected = (entropy(strong, labels > 0.5) * weight).mean() + penalty
    assert result.loss - result.logs["supervised"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("steps", "momentum"), [(500, 0.9), (100_000, 0.999)])
def test_the_statistics_memory_follows_the_runs_length(student, teacher, labels, steps, momentum):
    method = AdaptiveThreshold()
    state = method.loss(student, method.initial_state(teacher.variables), BATCH, clock(0, steps)).state
    assert state.statistics.histogram[1] == pytest.approx(
        momentum / 2 + (1 - momentum) * (labels > 0.5).mean()
    )


def test_the_student_learns_from_the_fused_view(student, teacher, labels):
    result = loss_of(AdaSemiCD(confidence=0.7), student, teacher)
    _, taught, pasted, doubt = result.diagnostics
    np.testing.assert_allclose(doubt, uncertainty(labels, BATCH.label.mean(), amplify=True), atol=1e-5)
    assert pasted.sum() in (3 * 16, 4 * 16)
    np.testing.assert_array_equal((taught.view.after != BATCH.views["strong"].after).all(-1), pasted)
    expected = (entropy(trained(student, taught.view), taught.changed) * taught.weight).mean()
    assert result.logs["consistency"] == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize(("margin", "step", "chance"), [(0.01, 50, 1), (-0.01, 0, 0.4), (-0.01, 75, 0.1)])
def test_the_teacher_follows_a_less_certain_student_ever_more_rarely(student, teacher, margin, step, chance):
    method = AdaSemiCD(worse_student_chance=0.4)
    doubt = uncertainty(change(student.predict(BATCH.views["weak"])), BATCH.label.mean(), amplify=True).mean()
    state = method.initial_state(teacher.variables)._replace(moves=np.int32(3), uncertainty=doubt + margin)
    states = jax.vmap(lambda seed: method.update(student, state, BATCH, clock(step, seed=seed)))(
        np.arange(1000)
    )

    moved = np.asarray(states.moves) - 3
    assert moved.mean() == pytest.approx(chance, abs=0.04)
    old, new, result = (
        each["params"]["classifier"]["bias"][..., 0]
        for each in (teacher.variables, student.variables, states.teacher)
    )
    np.testing.assert_allclose(result, old + moved * (new - old) / 4, 1e-5)


def test_easy_pairs_get_the_harsh_view_and_a_box_of_the_hardest(student, teacher, labels):
    _, taught, pasted, _ = loss_of(AdaptiveAugmentation(confidence=0.52), student, teacher).diagnostics
    ease = np.asarray(easiness(change(student.predict(BATCH.views["weak"])), labels, BATCH.valid, 0.52))
    order = np.argsort(ease)
    weak, mild, harsh = (BATCH.views[name].before for name in ("weak", "mild", "harsh"))
    views = {
        pair: ease[pair] * (harsh if rank >= 2 else mild)[pair] + (1 - ease[pair]) * weak[pair]
        for rank, pair in enumerate(order)
    }
    for rank, pair in enumerate(order):
        assert pasted[pair].any() == (rank >= 2)
        expected = np.where(pasted[pair][..., None], views[order[3 - rank]], views[pair])
        np.testing.assert_allclose(taught.view.before[pair], expected, atol=1e-5)

"""The published methods' losses, against NumPy."""

import dataclasses
import math

import jax
import numpy as np
import pytest

from cdjax.methods.fixmatch import FixMatch
from cdjax.methods.fpa import FPA
from cdjax.methods.mean_teacher import MeanTeacher
from cdjax.methods.model import Model, View
from cdjax.methods.rcr import RCR
from cdjax.methods.unimatch import UniMatch
from cdjax.models.pspnet import Decoder
from cdjax.runtime.errors import UserError
from tests.methods.support import change, clock, entropy, make_batch, model, sure, trained
from tests.support import normal
from tests.tiny import Tiny


def loss_of(method, student, batch, state=(), step=5):
    return jax.jit(lambda: method.loss(student, state, batch, clock(step)))()


@pytest.mark.parametrize("method", [FPA(0.55), FixMatch(0.55)])
def test_confident_pixels_are_averaged_over_all_pixels(method):
    student, batch = model(0), make_batch()
    weak, strong = (trained(student, batch.views[name]) for name in ("weak", "strong"))
    confident = sure(weak) >= 0.55
    assert 0 < confident.mean() < 1

    result = loss_of(method, student, batch)
    assert result.logs["consistency"] == pytest.approx(
        (entropy(strong, weak > 0.5) * confident).mean(), rel=1e-5
    )
    assert result.loss == pytest.approx(sum(result.logs.values()))
    np.testing.assert_array_equal(result.diagnostics.pseudo.weight, confident)


def test_mean_teacher_ramps_up_the_squared_distance_from_the_teacher():
    student, teacher, batch = model(0), model(1), make_batch()
    distance = trained(student, batch.views["strong"]) - change(teacher.predict(batch.views["weak"]))
    result = loss_of(MeanTeacher(weight=3), student, batch, teacher.variables)
    expected = 3 * math.exp(-5 * 0.5**2) * np.square(distance).mean()
    assert result.loss - result.logs["supervised"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("step", "decay"), [(0, 0), (3, 0.75), (5000, 0.996)])
def test_the_teacher_follows_parameters_and_statistics(step, decay):
    teacher = model(0).variables
    student = jax.tree.map(lambda leaf: leaf + 1, teacher)
    moved = MeanTeacher().update(Model(Tiny(), student), teacher, make_batch(), clock(step))
    for new, old in zip(jax.tree.leaves(moved), jax.tree.leaves(teacher), strict=True):
        np.testing.assert_allclose(new - old, 1 - decay, atol=1e-6)
    assert MeanTeacher().scored_variables(student, moved) is moved


def test_rcr_averages_the_squared_distance_over_its_decoders():
    method = RCR(adversarial=0, dropout=0, cutout=0, context_masking=1, feature_drop=0, feature_noise=0)
    student, batch = model(0, method), make_batch()
    weak = student.train(batch.views["weak"])[0].output
    changed = (change(weak) > 0.5)[:, ::2, ::2, None]
    assert 0 < changed.mean() < 1

    distances = []
    for index, kept in enumerate([~changed, ~changed, changed]):
        head = jax.tree.map(lambda leaf, index=index: leaf[index], student.heads)
        logits = Decoder().apply({"params": head}, weak.features * kept, (8, 8))
        distances.append(np.square(jax.nn.softmax(logits) - jax.nn.softmax(weak.logits)).mean())
    result = loss_of(method, student, batch)
    expected = 30 * math.exp(-5 * 0.5**2) * np.mean(distances)
    assert result.loss - result.logs["supervised"] == pytest.approx(expected, rel=1e-4)


def test_an_rcr_decoder_whose_features_are_all_masked_adds_a_constant():
    method = RCR(adversarial=0, dropout=0, cutout=0, object_masking=0, feature_drop=0, feature_noise=0)
    student, batch = model(0, method), make_batch()
    student.variables["params"]["classifier"]["bias"] = np.float32([30, -30])  # Nothing has changed.

    def consistency(variables, heads):
        return method.loss(Model(Tiny(), variables, heads), (), batch, clock(5)).logs["consistency"]

    value, gradients = jax.jit(jax.value_and_grad(consistency, (0, 1)))(student.variables, student.heads)
    assert value == pytest.approx(0.5**2)
    assert not any(leaf.any() for leaf in jax.tree.leaves(gradients))


@pytest.mark.long
def test_rcr_gives_each_of_its_26_decoders_its_own_perturbation():
    features, changed = np.abs(normal(2, 12, 12, 4)) + 1, np.zeros((2, 96, 96), bool)
    changed[:, :80, :40] = True
    inputs = jax.jit(RCR().perturbed)(features, changed, model(0, RCR()).heads, jax.random.key(0))
    adversarial, dropout, cutout, background, objects, drop, noise = np.split(
        np.asarray(inputs), np.cumsum([2, 5, 5, 2, 2, 5])
    )
    assert len(noise) == 5
    np.testing.assert_allclose(np.square(adversarial - features).sum((2, 3, 4)), 2**2, 1e-4)
    assert set((dropout / features).ravel()) == {0, 2}
    assert ((cutout == 0).all(-1).sum((2, 3)) == 4 * 2).all()
    assert ((background == 0).all(-1) == changed[:, ::8, ::8]).all()
    assert (background + objects == features).all()
    assert set((drop / features).ravel()) == {0, 1}
    assert np.abs(noise / features - 1).max() == pytest.approx(0.3, abs=0.01)
    assert all((group[0] != group[1]).any() for group in (adversarial, dropout, cutout, drop, noise))


def joined(*views):
    return View(*np.concatenate(views, axis=1))


def test_unimatch_halves_its_four_weighted_terms():
    student, batch = model(0), make_batch(unlabeled=3)
    result = loss_of(UniMatch(confidence=0.55, cutmix_chance=0), student, batch)
    plain = change(result.passes[0].output)
    labeled, weak, dropped = plain[:2], plain[2:5], plain[7:]
    strong = trained(student, joined(batch.views["jittered"], batch.views["jittered_again"]))
    assert 0 < (sure(weak) >= 0.55).mean() < 1
    assert np.abs(weak - dropped).max() > 0.01

    first, second, dropout = (
        (entropy(guess, weak > 0.5) * (sure(weak) >= 0.55)).mean()
        for guess in (strong[:3], strong[3:], dropped)
    )
    dice = 1 - (2 * (labeled * batch.label).sum() + 1) / (labeled.sum() + batch.label.sum() + 1)
    supervised = entropy(labeled, batch.label).mean() + dice
    assert result.loss == pytest.approx((supervised + first / 4 + second / 4 + dropout / 2) / 2, rel=1e-5)


def test_unimatch_pastes_the_next_pair_with_its_pseudo_labels():
    batch = make_batch(unlabeled=3)
    pseudo, taught, pasted, _ = loss_of(UniMatch(0.55, cutmix_chance=1), model(0), batch).diagnostics
    assert pasted.any((1, 2)).all()
    unmixed = pseudo._replace(view=batch.views["jittered"])
    for mixed, own in zip(jax.tree.leaves(taught), jax.tree.leaves(unmixed), strict=True):
        np.testing.assert_array_equal(mixed[pasted], np.roll(own, -1, 0)[pasted])
        np.testing.assert_array_equal(mixed[~pasted], own[~pasted])


def test_unimatch_pastes_a_redrawn_pair_that_is_labelled_with_the_running_statistics():
    batch, student = make_batch(unlabeled=3), model(0)
    again = jax.tree.map(np.flip, batch._replace(valid=np.arange(192).reshape(3, 8, 8) % 3 > 0))
    method = UniMatch(0.51, cutmix_chance=1, redraws=True)
    _, taught, pasted, _ = loss_of(method, student, batch._replace(redrawn=again)).diagnostics
    theirs = change(student.predict(again.views["weak"]))
    assert 0 < (sure(theirs) >= 0.51).mean() < 1
    expected = *again.views["jittered"], theirs > 0.5, sure(theirs) >= 0.51, again.valid
    for mixed, donor in zip(jax.tree.leaves(taught), expected, strict=True):
        np.testing.assert_array_equal(mixed[pasted], donor[pasted])


def test_impossible_options_are_refused():
    with pytest.raises(UserError, match=r"confidence is 95\. Give 0 to 1"):
        FixMatch(confidence=95)
    with pytest.raises(UserError, match=r"cutout is -1\. Give 0 or more"):
        RCR(cutout=-1)
    with pytest.raises(UserError, match="no auxiliary decoder"):
        RCR(*[0] * len(dataclasses.fields(RCR)))

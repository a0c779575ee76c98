import jax
import numpy as np
import pytest

from cdjax.methods.model import View
from cdjax.methods.parts.target import Target
from cdjax.methods.share_matching import ShareMatching
from tests.methods.support import clock, entropy, make_batch, model, trained


def thresholds(*batches, decay=0.9):
    """After batches of (the labels' share of change, the range of the teacher's evenly spread P(change))."""
    method = ShareMatching(sure_change=0.5, possible_change=2.0)
    state = method.initial_state({})
    for share, (low, high) in batches:
        change = np.linspace(low, high, 1600, dtype=np.float32).reshape(1, 40, 40).repeat(4, 1).repeat(4, 2)
        label = np.concatenate([np.arange(100) < 100 * share, np.full(50, 255)])
        valid = np.concatenate([change, -change]) >= 0  # The second pair is all padding.
        batch = make_batch()._replace(label=label, valid=valid)
        state = state._replace(
            counts=state.counts.updated(batch, np.concatenate([change, 0 * change + 1]), decay)
        )
    return np.asarray(method.thresholds(state))


def test_the_thresholds_cut_off_multiples_of_the_labels_share():
    assert thresholds((0.4, (0, 1))) == pytest.approx([0.8, 0.8], abs=2e-3)
    assert thresholds((0.4, (0, 0.8))) == pytest.approx([0.84, 0.64], abs=2e-3)


def test_no_threshold_overrules_the_teacher():
    assert thresholds((0.4, (0, 0.2)))[1] == 0.5
    assert thresholds((0.02, (0, 1)))[0] == 0.5


def test_every_label_counts_and_old_predictions_fade():
    assert thresholds((0.2, (0, 0.1)), (0.6, (0, 1)), decay=0) == pytest.approx([0.8, 0.8], abs=2e-3)


def test_turning_gives_all_eight_views_and_moves_labels_with_their_pixels():
    image = np.tile(np.arange(4).reshape(1, 2, 2), (64, 1, 1))
    target = Target(View(image[..., None], -image[..., None]), image == 1, image / 3, image > 0)
    (before, after), changed, weight, valid = target.turned(jax.random.key(0))
    views = {tuple(np.rot90(each, turns).ravel()) for each in (image[0], image[0].T) for turns in range(4)}
    assert {tuple(np.ravel(each).tolist()) for each in before} == views
    for actual, expected in zip(
        (after, changed, weight, valid), (-before, before == 1, before / 3, before > 0), strict=True
    ):
        np.testing.assert_allclose(np.squeeze(actual), np.squeeze(expected), rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("step", "ramp"), [(30, 0), (35, 0.5), (90, 1)])
def test_the_loss_is_the_networks_own_on_labels_and_on_what_was_taught(step, ramp):
    method, student, batch = ShareMatching(weight=2.0), model(0), make_batch(unlabeled=4)
    batch = batch._replace(label=(np.arange(128) % 5 == 0).astype(np.uint8).reshape(2, 8, 8))
    state = method.initial_state(model(1).variables)
    result = jax.jit(lambda batch, step: method.loss(student, state, batch, clock(0)._replace(step=step)))(
        batch, step
    )
    _, taught, pasted, _ = jax.tree.map(np.asarray, result.diagnostics)

    from_labeled = np.isin(taught.view.before, batch.labeled.before).all(-1)
    np.testing.assert_array_equal(from_labeled, pasted)
    assert pasted.any()
    assert np.isin(taught.view.after[~pasted], batch.views["mild"].after).all()
    assert 0 < taught.weight.mean() < 1

    def own_loss(probability, changed, weight):
        overlap, total = (weight * probability * changed).sum(), (weight * (probability + changed)).sum()
        return (weight * entropy(probability, changed)).mean() + 1 - (2 * overlap + 1) / (total + 1)

    both = trained(student, View(*map(np.concatenate, zip(batch.labeled, taught.view, strict=True))))
    expected = own_loss(both[:2], batch.label, 1) + 2 * ramp * own_loss(
        both[2:], taught.changed, taught.weight
    )
    assert result.loss == pytest.approx(expected, rel=1e-4)

import jax
import numpy as np
import pytest

from cdjax.methods.model import View
from cdjax.methods.unimatch_v2 import UniMatchV2, complementary_dropout
from tests.methods.support import clock, entropy, make_batch, model, sure, trained


def test_complementary_dropout():
    perturb = complementary_dropout(jax.random.key(0), 4)
    first, second = np.split(np.asarray(perturb(np.full((8, 1, 1, 400), 3.0, np.float32)))[:, 0, 0], 2)
    exempt = (first == 3).all(1)
    assert exempt.sum() == 2
    np.testing.assert_array_equal(first + second, 6)
    assert set(first[~exempt].ravel()) == {0, 6}
    assert (first[~exempt] == 0).mean() == pytest.approx(0.5, abs=0.06)
    assert (first[~exempt][0] != first[~exempt][1]).any()
    another_level = perturb(np.ones((8, 2, 2, 400), np.float32))
    np.testing.assert_array_equal(another_level[:4, 1, 1], first / 3)


@pytest.mark.long
def test_the_loss_is_the_mean_of_the_labels_and_the_two_views(monkeypatch):
    monkeypatch.setattr(
        "cdjax.methods.unimatch_v2.complementary_dropout", lambda *_: lambda features: features
    )
    student, batch = model(0), make_batch()
    result = UniMatchV2(confidence=0.55, cutmix_chance=0).loss(student, (), batch, clock(0))
    weak = np.tile(trained(student, batch.views["weak"]), (2, 1, 1))
    both = View(
        *map(np.concatenate, zip(batch.views["jittered"], batch.views["jittered_again"], strict=True))
    )
    views = (entropy(trained(student, both), weak > 0.5) * (sure(weak) >= 0.55)).mean()
    assert views > 0
    assert float(result.loss) == pytest.approx((float(result.logs["supervised"]) + views) / 2, rel=1e-4)


@pytest.mark.long
def test_boxes_come_from_the_reversed_batch():
    batch = make_batch(unlabeled=3)
    _, taught, pasted, _ = UniMatchV2(cutmix_chance=1).loss(model(0), (), batch, clock(0)).diagnostics
    own = batch.views["jittered"].before
    assert pasted.any()
    np.testing.assert_array_equal(taught.view.before, np.where(pasted[..., None], own[::-1], own))


def test_the_average_is_scored_on_request():
    method, (old, new) = UniMatchV2(averaged=True, decay=0.75), (model(0), model(1))
    state = method.update(new, method.initial_state(old.variables), make_batch(), clock(50))
    was, now, scored = (
        each["params"]["classifier"]["kernel"]
        for each in (old.variables, new.variables, method.scored_variables(new.variables, state))
    )
    np.testing.assert_allclose(scored, 0.75 * was + 0.25 * now, atol=1e-6)

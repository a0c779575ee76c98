import jax
import numpy as np
import optax
import pytest
import torch

from cdjax.training.optimizer import OptimizerSettings
from tests.support import normal


@pytest.mark.parametrize("name", ["sgd", "adam", "adamw"])
def test_updates_are_pytorchs_under_polynomial_decay(name):
    params = {"backbone": {"kernel": normal(3)}, "head": {"kernel": normal(3, seed=1)}}
    tensors = [torch.tensor(leaf, requires_grad=True) for leaf in jax.tree.leaves(params)]
    groups = [{"params": tensors[:1], "lr": 0.01}, {"params": tensors[1:], "lr": 0.1}]
    if name == "sgd":
        theirs = torch.optim.SGD(groups, momentum=0.9, weight_decay=0.05)
    else:
        theirs = {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW}[name](groups, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.PolynomialLR(theirs, total_iters=5, power=0.9)

    ours = OptimizerSettings(name, 0.1, backbone_factor=0.1, weight_decay=0.05).build(steps=5)
    state = ours.init(params)
    for _ in range(5):
        updates, state = ours.update(jax.tree.map(np.sin, params), state, params)
        params = optax.apply_updates(params, updates)
        for tensor in tensors:
            tensor.grad = tensor.detach().sin()
        theirs.step()
        schedule.step()
    np.testing.assert_allclose(jax.tree.leaves(params), [tensor.tolist() for tensor in tensors], atol=1e-5)


def test_warmup_rises_linearly():
    rate = OptimizerSettings(learning_rate=1, warmup_share=0.4, decay_power=0).schedule(steps=10)
    assert [float(rate(step)) for step in range(6)] == [0.25, 0.5, 0.75, 1, 1, 1]


def test_a_rate_may_stay_before_it_falls_or_drop_at_once():
    linear = OptimizerSettings(learning_rate=1, decay_power=1, constant_share=0.5).schedule(steps=8)
    assert [float(linear(step)) for step in range(8)] == [1, 1, 1, 1, 1, 0.75, 0.5, 0.25]
    dropping = OptimizerSettings(learning_rate=1, decay_power=0, drop_share=0.5, drop_factor=0.25).schedule(4)
    assert [float(dropping(step)) for step in range(4)] == [1, 1, 0.25, 0.25]


def test_a_rate_that_drops_each_epoch_is_pytorchs():
    ours = OptimizerSettings(decay_power=0, drop_share=1 / 50, drop_factor=0.95, drops_repeatedly=True)
    theirs = torch.optim.SGD([torch.zeros(1)], ours.learning_rate)
    schedule, expected = torch.optim.lr_scheduler.ExponentialLR(theirs, 0.95), []
    for _ in range(50):
        expected += schedule.get_last_lr() * 75
        theirs.step()
        schedule.step()
    np.testing.assert_allclose(ours.schedule(3750)(np.arange(3750)), expected, rtol=1e-5)

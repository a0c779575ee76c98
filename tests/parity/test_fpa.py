"""cdjax, and the PyTorch baseline that it is timed against, both reproduce the code of FPA's authors."""

import jax
import numpy as np
import optax
import pytest
import torch
from flax import traverse_util

from cdjax.methods.fpa import FPA
from cdjax.models.network import Normalization, variable_shapes
from cdjax.models.pspnet import PSPNet
from cdjax.models.weights import names
from cdjax.runtime import devices
from cdjax.training.optimizer import OptimizerSettings
from cdjax.training.step import Learner
from experiments.bench import torch_fpa
from tests.support import assert_close

pytestmark = [pytest.mark.parity, pytest.mark.slow]

RATE, WEIGHT_DECAY = 1e-5, 1e-4


class FPAThatShowsItsLogits(FPA):
    def loss(self, student, state, batch, clock):
        result = super().loss(student, state, batch, clock)
        return result._replace(logs={**result.logs, "logits": result.passes[0].output.logits})


@pytest.fixture(scope="module")
def variables(cases):
    return names.fill(variable_shapes(PSPNet(), 3), names.translate(cases.weights("fpa"), names.PSPNET), "")


def batch_of_step(cases, step):
    image = {number: cases.images(10 * step + number) for number in range(1, 7)}
    label = cases.labels(10 * step + 7)
    return {
        "labeled": {"before": image[1], "after": image[2], "label": label},
        "unlabeled": {
            "weak": {"before": image[3], "after": image[4]},
            "strong": {"before": image[3] + 0.3 * image[5], "after": image[4] + 0.3 * image[6]},
            "valid": np.ones(label.shape, bool),
        },
    }


def assert_losses_match(losses, expected):
    np.testing.assert_allclose(losses[0], expected["losses"][0], rtol=0.005)
    np.testing.assert_allclose(losses[1:], expected["losses"][1:], rtol=0.06)


def test_logits(cases, variables, each_lowering):
    output = jax.jit(PSPNet().apply)(variables, cases.images(1), cases.images(2))
    assert_close(output.logits, cases.expected("fpa")["logits"], 1e-3)


def test_three_training_steps(cases, variables, each_lowering):
    expected, weights = cases.expected("fpa"), cases.weights("fpa")
    optimizer = OptimizerSettings("sgd", RATE, backbone_factor=0.1, weight_decay=WEIGHT_DECAY, decay_power=0)
    learner = Learner(
        PSPNet(), FPAThatShowsItsLogits(), optimizer, Normalization((0,) * 3, (1,) * 3), steps=3
    )
    batches = [devices.split(batch_of_step(cases, step)) for step in range(3)]
    state = devices.replicate(learner.initial_state(variables, seed=0))
    train_step = devices.compile_step(learner.step, state, batches[0])

    logs, first_state = [], None
    for batch in batches:
        state, step_logs = train_step(state, batch)
        logs.append(devices.fetch(step_logs))
        first_state = first_state or devices.fetch(state)

    terms = ("supervised", "consistency", "feature_alignment")
    assert_losses_match([[each[term] for term in terms] for each in logs], expected)
    assert_close(logs[0]["logits"], expected["train_logits"], 1e-2)

    # After one step, the momentum is the gradient plus the weight decay.
    momentum = optax.tree.get(first_state.optimizer, "trace")
    gradients = jax.tree.map(
        lambda total, weight: total - WEIGHT_DECAY * weight, momentum, variables["params"]
    )
    ours = traverse_util.flatten_dict({**first_state.student, "params": gradients}, sep=".")

    def our_tensor(name):
        (path,) = names.translate({name: weights[name]}, names.PSPNET)
        return ours[path]

    assert len(expected["grad_names"]) == len(jax.tree.leaves(gradients))
    norms = [np.linalg.norm(our_tensor(name).astype(float)) for name in expected["grad_names"]]
    np.testing.assert_allclose(norms, expected["grad_norms"], rtol=0.05)
    statistics = [name for name in expected if ".running_" in name]
    assert len(statistics) == 4
    for name in statistics:
        assert_close(our_tensor(name), expected[name], 1e-3)


def test_the_pytorch_baseline(cases):
    expected, network = cases.expected("fpa"), torch_fpa.PSPNet()
    network.load_state_dict({name: torch.from_numpy(tensor) for name, tensor in cases.weights("fpa").items()})
    batches = [torch_fpa.to_torch(batch_of_step(cases, step)) for step in range(3)]
    with torch.no_grad():
        logits, _ = network.eval()(*batches[0]["labeled"])
    assert_close(logits.permute(0, 2, 3, 1).numpy(), expected["logits"], 1e-3)

    optimizer = torch_fpa.sgd(network.train(), RATE)
    assert_losses_match(
        [torch_fpa.train_step(network, optimizer, batch).tolist() for batch in batches], expected
    )

"""cdjax, and the PyTorch baseline that it is timed against, both reproduce the code of FPA's authors."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import torch
from flax import traverse_util

from cdjax.methods.fpa import FPA
from cdjax.models.network import Normalization, variable_shapes
from cdjax.models.ops import rearrange
from cdjax.models.pspnet import PSPNet
from cdjax.models.weights import names
from cdjax.runtime import devices
from cdjax.training.optimizer import OptimizerSettings
from cdjax.training.step import Execution, Learner
from experiments.bench import torch_fpa
from tests.support import assert_close

pytestmark = [pytest.mark.parity, pytest.mark.slow]

RATE, WEIGHT_DECAY = 1e-5, 1e-4
TERMS = ("supervised", "consistency", "feature_alignment")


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


def trained(cases, variables, rate, precision, steps):
    """Returns each step's logs, the first step's gradients and statistics, and the last weights."""
    optimizer = OptimizerSettings("sgd", rate, backbone_factor=0.1, weight_decay=WEIGHT_DECAY, decay_power=0)
    unit, method = Normalization((0,) * 3, (1,) * 3), FPAThatShowsItsLogits()
    learner = Learner(PSPNet(), method, optimizer, unit, steps, Execution(precision))
    batches = [devices.split(batch_of_step(cases, step)) for step in range(steps)]
    state = devices.replicate(learner.initial_state(variables, seed=0))
    train_step = devices.compile_step(learner.step, state, batches[0])
    logs, first = [], None
    for batch in batches:
        state, step_logs = train_step(state, batch)
        logs.append(devices.fetch(step_logs))
        first = first or devices.fetch(state)
    # After one step, the momentum is the gradient plus the weight decay.
    momentum, start = optax.tree.get(first.optimizer, "trace"), variables["params"]
    gradients = jax.tree.map(
        lambda total, weight: total - WEIGHT_DECAY * weight.astype(float), momentum, start
    )
    return logs, flat({**first.student, "params": gradients}), flat(devices.fetch(state.student))


def flat(variables):
    return traverse_util.flatten_dict(variables, sep=".")


def test_the_first_training_step_in_float32(cases, variables, each_lowering):
    """Later steps magnify float32's rounding, so they are compared in float64."""
    expected, weights = cases.expected("fpa"), cases.weights("fpa")
    (logs,), ours, _ = trained(cases, variables, RATE, "float32", steps=1)
    np.testing.assert_allclose([logs[term] for term in TERMS], expected["losses"][0], rtol=0.005)
    assert_close(logs["logits"], expected["train_logits"], 1e-2)

    def our_tensor(name):
        return ours[names.place(name, weights[name], names.PSPNET)]

    assert len(expected["grad_names"]) == len(jax.tree.leaves(variables["params"]))
    norms = [np.linalg.norm(our_tensor(name)) for name in expected["grad_names"]]
    np.testing.assert_allclose(norms, expected["grad_norms"], rtol=0.05)
    statistics = [name for name in expected if ".running_" in name]
    assert len(statistics) == 4
    for name in statistics:
        assert_close(our_tensor(name), expected[name], 1e-3)


def conv_by_taps(images, kernel, strides, padding, _, dilations, *layout):
    """Stands in for XLA's convolution, which in float64 is a scalar loop: over five minutes for one step."""
    padded, size = jnp.pad(images, ((0, 0), *padding, (0, 0))), len(kernel)
    taps = rearrange.taps(padded, size, strides[0], dilations[0])
    return jnp.concatenate(taps, -1) @ kernel.reshape(-1, kernel.shape[-1])


def test_three_training_steps_element_by_element_in_float64(cases, variables, each_lowering, monkeypatch):
    monkeypatch.setattr(jax.lax, "conv_general_dilated", conv_by_taps)
    expected, weights = cases.expected("fpa_steps"), cases.weights("fpa")
    with jax.enable_x64(True):
        logs, gradients, last = trained(cases, variables, 1e-4, "float64", steps=3)

    def largest_error(tensors, rows):
        errors = []
        for name, row in zip(expected["names"], rows, strict=True):
            ours = tensors[names.place(name, weights[name], names.PSPNET)]
            ours = (ours.transpose(3, 2, 0, 1) if ours.ndim == 4 else ours).ravel()
            errors.append(
                np.abs(ours[np.linspace(0, ours.size - 1, 16).astype(int)] - row).max() / np.abs(row).max()
            )
        return max(errors)

    changes = {path: last[path] - start for path, start in flat(variables).items()}
    losses = np.abs([[each[term] for term in TERMS] for each in logs] / expected["losses"] - 1).max()
    errors = (
        losses,
        largest_error(gradients, expected["gradients"]),
        largest_error(changes, expected["changes"]),
    )
    print("Errors of the losses, gradients and changes:", *errors)
    np.testing.assert_array_less(errors, (1e-8, 1e-8, 1e-6))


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

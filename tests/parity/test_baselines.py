"""The PyTorch networks that the benchmark times compute what cdjax's do. FPA's is in test_fpa.py."""

import jax
import numpy as np
import pytest
import safetensors.numpy
import torch

from cdjax.methods.model import Model, View
from cdjax.models.dino_fpn import DinoFPN
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import initialize, variable_shapes
from cdjax.models.weights.authors import read_checkpoint
from cdjax.testing import random_variables
from experiments.bench import torch_dpt, torch_networks
from tests.support import assert_close, normal

pytestmark = [pytest.mark.parity, pytest.mark.slow]


def dates_and_label(cases):
    dates = [torch.tensor(cases.images(number)).permute(0, 3, 1, 2) for number in (1, 2)]
    return dates, torch.tensor(cases.labels(7)).long()


def test_isnet_meets_the_parity_case(cases, tmp_path):
    safetensors.numpy.save_file(cases.weights("isnet"), tmp_path / "isnet.safetensors")
    network, expected = torch_networks.ISNet(), cases.expected("isnet")
    torch_networks.load_variables(network, read_checkpoint(tmp_path / "isnet.safetensors").variables)
    dates, label = dates_and_label(cases)
    assert_close(network.eval()(*dates).detach().permute(0, 2, 3, 1), expected["logits"], 1e-3)
    loss = network.loss(network.train()(*dates), label)
    assert loss.item() == pytest.approx(expected["losses"].sum(), rel=1e-3)
    loss.backward()
    norm = np.linalg.norm([parameter.grad.norm() for parameter in network.parameters()])
    assert norm == pytest.approx(np.linalg.norm(expected["grad_norms"]), rel=0.01)


def test_lite_fpn_has_our_loss(cases):
    network, variables = torch_networks.LiteFPN(), initialize(LiteFPN(), 0, 3)
    torch_networks.load_variables(network, variables)

    def ours(variables):
        model = Model(LiteFPN(), variables)
        output = model.train(View(cases.images(1), cases.images(2)))[0].output
        return output.logits, model.supervised_loss(output, cases.labels(7))

    (dates, label), (logits, loss) = dates_and_label(cases), jax.jit(ours)(variables)
    assert_close(network(*dates).detach().permute(0, 2, 3, 1), logits, 1e-3)
    assert network.loss(network(*dates), label).item() == pytest.approx(float(loss), rel=1e-3)


def test_dpt_meets_the_parity_case(cases, tmp_path):
    safetensors.numpy.save_file(cases.weights("unimatch_v2"), tmp_path / "dpt.safetensors")
    network = torch_dpt.DPT()
    torch_networks.load_variables(network, read_checkpoint(tmp_path / "dpt.safetensors").variables)
    dates = [torch.tensor(cases.images(n, 3, 80, 112)[:, :70, :98]).permute(0, 3, 1, 2) for n in (1, 2)]
    assert_close(network(*dates).detach().permute(0, 2, 3, 1), cases.expected("unimatch_v2")["logits"], 1e-3)


def test_dino_fpn_has_our_logits():
    ours, network = DinoFPN(zoom=1.5), torch_networks.DinoFPN(zoom=1.5)
    variables, dates = random_variables(variable_shapes(ours, 3), 0.3), normal(2, 1, 32, 64, 3)
    torch_networks.load_variables(network, variables)
    logits = jax.jit(ours.apply)(variables, *dates).logits
    theirs = network.eval()(*torch.tensor(dates).permute(0, 1, 4, 2, 3)).detach().permute(0, 2, 3, 1)
    assert_close(theirs - theirs.mean((1, 2)), logits - logits.mean((1, 2)), 1e-3)

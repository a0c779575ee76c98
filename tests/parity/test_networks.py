"""The networks reproduce their authors' code. FPA's training steps have a file of their own."""

import jax
import numpy as np
import pytest
import safetensors.numpy
import torch
from flax import traverse_util

from cdjax.imagery.bands import RGB
from cdjax.methods.losses import LOSSES
from cdjax.methods.model import Model, View
from cdjax.methods.rcr import RCR
from cdjax.models.network import Normalization
from cdjax.models.pspnet import PSPNet
from cdjax.models.weights import names
from cdjax.models.weights.authors import read_checkpoint
from cdjax.training.optimizer import OptimizerSettings
from cdjax.training.step import Learner
from tests.support import assert_close

pytestmark = pytest.mark.parity


PARAMETERS = {
    "rcr": 46_853_120,
    "unimatch_deeplab": 40_471_074,
    "isnet": 17_492_800,
    "isnet_lw": 778_710,
    "lsnet": 1_216_848,
    "fc_ef": 1_350_578,
    "fc_siam_conc": 1_545_986,
    "fc_siam_diff": 1_350_146,
    "bit": 3_037_026,
}


def size(tree):
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


@pytest.fixture
def imported(cases, case, tmp_path):
    safetensors.numpy.save_file(cases.weights(case), tmp_path / "checkpoint.safetensors")
    return read_checkpoint(tmp_path / "checkpoint.safetensors")


@pytest.mark.slow
@pytest.mark.parametrize("case", PARAMETERS)
def test_logits(cases, case, imported, each_lowering):
    assert size(imported.variables["params"]) == PARAMETERS[case]
    output = jax.jit(imported.network.apply)(imported.variables, cases.images(1), cases.images(2))
    assert_close(output.logits, cases.expected(case)["logits"], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["snunet"])
def test_snunet_sees_values_from_0_to_255(cases, imported, each_lowering):
    assert size(imported.variables["params"]) == 12_034_978
    normalize = Normalization(RGB.in_unit_range().mean, RGB.in_unit_range().std)
    output = jax.jit(imported.network.apply)(
        imported.variables, *(normalize(cases.images(n)) for n in (1, 2))
    )
    assert imported.network.unit_range
    assert_close(output.logits, cases.expected("snunet")["logits"], 1e-3)


@pytest.mark.slow
def test_stanets_distance_from_its_two_files(cases, tmp_path, each_lowering):
    for part in "FA":
        own = {
            name[2:]: torch.tensor(its) for name, its in cases.weights("stanet").items() if name[0] == part
        }
        torch.save(own, tmp_path / f"78_F1_1_0.88_net_{part}.pth")
    _, network, variables, _ = read_checkpoint(tmp_path / "78_F1_1_0.88_net_F.pth")
    assert size(variables["params"]) == 16_929_152
    output, expected = (
        jax.jit(network.apply)(variables, cases.images(1), cases.images(2)),
        cases.expected("stanet"),
    )
    assert_close(output.auxiliary["distance"], expected["distance"], 1e-3)
    assert np.array_equal(output.probability > 0.5, output.auxiliary["distance"][..., 0] > 1)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["ifn"])
def test_ifns_five_outputs(cases, imported, each_lowering):
    assert size(imported.variables["params"]) == 35_727_549
    output = jax.jit(imported.network.apply)(imported.variables, cases.images(1), cases.images(2))
    ours, expected = output.auxiliary | {"probability": output.logits}, cases.expected("ifn")
    assert ours.keys() == expected.keys()
    for name, logits in ours.items():
        assert_close(jax.nn.softmax(logits)[..., 1:], expected[name], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["isnet", "isnet_lw"])
def test_isnets_losses_and_gradients(cases, case, imported):
    family, network, variables, _ = imported

    def loss(params):
        model, label = Model(network, variables | {"params": params}), cases.labels(7)
        output = model.train(View(cases.images(1), cases.images(2)))[0].output
        return model.supervised_loss(output, label), [
            LOSSES[term.loss](output.logits, label) for term in network.loss_terms
        ]

    gradients, losses = jax.jit(jax.grad(loss, has_aux=True))(variables["params"])
    expected, weights = cases.expected(case), cases.weights(case)
    np.testing.assert_allclose(losses, expected["losses"], rtol=1e-3)
    by_path = traverse_util.flatten_dict({"params": gradients}, sep=".")
    norms = [
        np.linalg.norm(by_path[names.place(name, weights[name], family.rules)])
        for name in expected["grad_names"]
    ]
    matter = expected["grad_norms"] > 1e-6
    np.testing.assert_allclose(np.array(norms)[matter], expected["grad_norms"][matter], rtol=0.01)


def test_rcr_has_its_authors_number_of_parameters():
    learner = Learner(PSPNet(), RCR(), OptimizerSettings(), Normalization((0,) * 3, (1,) * 3), steps=1)
    state = learner.state_shapes()
    assert size((state.student["params"], state.heads)) == 50_688_640

"""RCR's and UniMatch's networks reproduce their authors' code."""

import jax
import pytest

from cdjax.methods.rcr import RCR
from cdjax.models.deeplab import DeepLab
from cdjax.models.network import variable_shapes
from cdjax.models.normalization import Normalization
from cdjax.models.pspnet import PSPNet
from cdjax.training.optimizer import OptimizerSettings
from cdjax.training.step import Learner
from cdjax.weights import names
from tests.support import assert_close

pytestmark = pytest.mark.parity


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "network", "rules"),
    [("rcr", PSPNet(), names.PSPNET), ("unimatch_deeplab", DeepLab(), names.DEEPLAB)],
)
def test_logits(cases, case, network, rules, each_lowering):
    variables = names.fill(variable_shapes(network, 3), names.translate(cases.weights(case), rules), "")
    output = jax.jit(network.apply)(variables, cases.images(1), cases.images(2))
    assert_close(output.logits, cases.expected(case)["logits"], 1e-3)


def size(tree):
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def test_the_numbers_of_parameters_are_the_authors():
    learner = Learner(PSPNet(), RCR(), OptimizerSettings(), Normalization((0,) * 3, (1,) * 3), steps=1)
    state = jax.eval_shape(learner.initial_state, variable_shapes(PSPNet(), 3), 0)
    assert size((state.student["params"], state.heads)) == 50_688_640
    assert size(variable_shapes(DeepLab(), 3)["params"]) == 40_471_074

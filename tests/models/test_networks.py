"""What every network promises."""

import jax
import numpy as np
import pytest

from cdjax.errors import UserError
from cdjax.losses import LOSSES
from cdjax.methods.model import Model, View
from cdjax.models import NETWORKS
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import initialize, variable_shapes
from cdjax.models.pspnet import PSPNet
from cdjax.ops.lowering import lowering
from cdjax.weights.pretrained import SOURCES
from tests.support import assert_close, normal


@pytest.mark.parametrize("name", sorted(NETWORKS.keys() - {"tiny"}))
def test_any_size_gives_logits_of_that_size_from_one_parameter_tree(name):
    network, images = NETWORKS[name](), jax.ShapeDtypeStruct((2, 45, 70, 3), "float32")
    shapes = variable_shapes(network, 3)
    with lowering("accelerator"):
        assert variable_shapes(network, 3) == shapes
    assert jax.eval_shape(network.apply, shapes, images, images).logits.shape == (2, 45, 70, 2)
    assert network.loss in LOSSES
    assert network.backbone_name in SOURCES


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 46_853_120),
        # torchvision's ResNet-101 has 44,549,160 parameters and its ResNet-50 has 25,557,032.
        ({"depth": 101}, 46_853_120 + 44_549_160 - 25_557_032),
        # That ResNet-50 less its classifier, the four levels, the 3x3 after them, and the decoder.
        ({"stem": "plain"}, 23_508_032 + 4 * 2050 * 512 + (9 * 4096 + 2) * 512 + (9 * 512 + 2) * 32),
    ],
)
def test_pspnet_has_the_published_number_of_parameters(options, count):
    assert (
        sum(leaf.size for leaf in jax.tree.leaves(variable_shapes(PSPNet(**options), 3)["params"])) == count
    )


def test_an_unknown_option_is_refused():
    with pytest.raises(UserError, match=r"depth is 34.*\[50, 101\]"):
        PSPNet(depth=34)


@pytest.mark.slow
def test_stacked_passes_equal_separate_ones():
    variables = initialize(LiteFPN(), 0, bands=3)
    first, second = (View(*normal(2, 2, 64, 64, 3, seed=seed)) for seed in (1, 2))
    train = jax.jit(lambda variables, *views: Model(LiteFPN(), variables).train(*views))
    together, (alone,) = train(variables, first, second)[1], train(variables, second)
    assert_close(together.output.logits, alone.output.logits, 1e-3)
    for ours, theirs in zip(jax.tree.leaves(together.moments), jax.tree.leaves(alone.moments), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)

"""What every network promises."""

import jax
import numpy as np
import pytest

from cdjax.methods.model import Model, View
from cdjax.models import NETWORKS
from cdjax.models.dino_fpn import DinoFPN
from cdjax.models.isnet import ISNet
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.mafnet import MAFNet
from cdjax.models.network import initialize, variable_shapes
from cdjax.models.ops.lowering import lowering
from cdjax.models.pspnet import PSPNet
from cdjax.models.weights.pretrained import SOURCES
from cdjax.runtime.errors import UserError
from cdjax.testing import random_variables
from tests.support import assert_close, normal

ABLATIONS = {
    "dino_fpn": [{"zoom": 1.5}],
    "isnet_lw": [
        {"margin_maximization": False, "channel_attention": "none", "spatial_attention": "none"},
        {"channel_attention": "eca", "spatial_attention": "da", "upsampling": "bicubic"},
        {"channel_attention": "se", "spatial_attention": "sse", "upsampling": "bilinear"},
        {"channel_attention": "cam", "spatial_attention": "pam", "upsampling": "deconvolution"},
    ],
    "mafnet": [{"pyramid_attention": False, "fusion_modules": 0}, {"fusion_modules": 1}],
    "dfpnet": [{"style": "cut", "direction": "to_after", "generator_blocks": 1}],
    "semask": [{"change_guidance": False, "channel_exchange": False, "flow_alignment": False}],
}
NAMES = sorted(NETWORKS.keys() - {"tiny"})


def count_parameters(network):
    return sum(leaf.size for leaf in jax.tree.leaves(variable_shapes(network, 3)["params"]))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options"),
    [*((name, {}) for name in NAMES), *((name, each) for name in ABLATIONS for each in ABLATIONS[name])],
    ids=str,
)
def test_any_size_and_bands_in_bfloat16_give_float32_logits_and_a_loss(name, options):
    network, images = NETWORKS[name](**options), jax.ShapeDtypeStruct((2, 45, 70, 4), "bfloat16")
    shapes = variable_shapes(network, 4)

    def train(variables, view):
        model = Model(network, variables, key=jax.random.key(0))
        (seen,) = model.train(view)
        return seen.output, model.supervised_loss(seen.output, np.zeros((2, 45, 70), np.uint8))

    with lowering("accelerator"):  # With the variables that the CPU's lowering declared.
        output, loss = jax.eval_shape(train, shapes, View(images, images))
    assert (output.logits.shape, output.logits.dtype) == ((2, 45, 70, 2), "float32")
    assert (output.features.dtype, loss.shape) == ("bfloat16", ())
    assert network.backbone_name in {*SOURCES, None}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "millions"),
    [
        ({"upsampling": "bicubic"}, 0.34),
        ({"upsampling": "deconvolution"}, 5.51),
        ({"backbone": "resnet34"}, 10.11),
        # The paper also counts the unused classifier, which is 1.536 M larger on these three.
        ({"backbone": "resnet50"}, 86.24 - 1.536),
        ({"backbone": "resnext50_32x4d"}, 85.71 - 1.536),
        ({"backbone": "wide_resnet50_2"}, 129.56 - 1.536),
    ],
    ids=str,
)
def test_isnets_variants_grow_as_in_its_tables(options, millions):
    assert (count_parameters(ISNet(**options)) - 17_492_800) / 1e6 == pytest.approx(millions, abs=0.005)


def test_mafnet_has_its_papers_number_of_parameters():
    assert round(count_parameters(MAFNet()) / 1e6, 2) == 43.89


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
    assert count_parameters(PSPNet(**options)) == count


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


@pytest.mark.slow
def test_a_zoomed_dino_fpn_sees_enlarged_images_and_maps_the_original_grid():
    variables, dates = random_variables(variable_shapes(DinoFPN(), 3), 0.1), normal(2, 1, 24, 32, 3)
    zoomed = jax.jit(DinoFPN(zoom=1.5).apply)(variables, *dates)
    plain = jax.jit(DinoFPN().apply)(variables, *jax.image.resize(dates, (2, 1, 36, 48, 3), "linear"))
    assert_close(zoomed.features, plain.features, 1e-4)
    assert zoomed.logits.shape == (1, 24, 32, 2)

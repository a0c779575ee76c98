"""What every network promises when it really runs: at full size, on 4 bands and images of an odd size."""

import jax
import pytest

from cdjax.inference.saved import SavedModel
from cdjax.inference.tiles.predictor import Predictor
from cdjax.methods import METHODS
from cdjax.models import NETWORKS
from cdjax.models.network import variable_shapes
from cdjax.models.ops.lowering import lowering
from cdjax.testing import BANDS, check_network, first_step, random_variables
from tests.inference.support import assert_export_agrees
from tests.support import deep, normal

UNUSED = {
    "bit": ("decoder7.project.bias",),
    "isnet_lw": ("channels",),
    "dpt": ("backbone.stem.mask_token", "fusion4.unit1", "backbone.norm.bias"),
    "dino_fpn": ("backbone.stem.mask_token",),
}
"""Parameters that the authors' code holds and never applies, or that cancel in the dates' difference."""


@pytest.fixture(scope="module", params=sorted(NETWORKS.keys() - {"tiny"}))
def name(request):
    return request.param


def network(name):
    return NETWORKS[name](**{"frozen_blocks": 0, "zoom": 1.5} if name == "dino_fpn" else {}).thawed()


@pytest.fixture(scope="module")
def model(name):
    scale = 0.3 if name == "sdfpnet" else 0.1  # With less, its output is too flat to tell a wrong export.
    variables = random_variables(variable_shapes(network(name), len(BANDS)), scale)
    if name == "stanet":  # Its distances must lie around 1, or the output is flat.
        distance = jax.jit(network(name).apply)(variables, *normal(2, 1, 36, 36, 4)).auxiliary["distance"]
        variables["params"]["merge"]["kernel"] /= float(distance.mean())
    return SavedModel(Predictor(network(name), BANDS, 1, 36), variables, 0.5)


@pytest.mark.long
def test_it_keeps_the_contract(name):
    check_network(network(name), UNUSED.get(name, ()))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fpa", "adasemicd"])
def test_a_step_learns_from_unlabelled_pairs(model, method):
    with lowering("accelerator"):
        logs, _ = first_step(model.predictor.network, METHODS[method](confidence=0.5), model.variables)
    assert logs["loss"] > logs["supervised"] > 0


@pytest.mark.slow
def test_it_exports_to_onnx(model, tmp_path):
    assert_export_agrees(model, tmp_path, lambda image: deep(image, 4, "uint16"))

"""What every network promises when it really runs: at full size, on 4 bands and images of an odd size."""

import dataclasses

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict

from cdjax.imagery.bands import Bands
from cdjax.inference.predictor import Predictor
from cdjax.inference.saved import SavedModel, load_model
from cdjax.methods import METHODS
from cdjax.models import NETWORKS
from cdjax.models.network import variable_shapes
from cdjax.models.normalization import Normalization
from cdjax.ops.lowering import lowering
from cdjax.training.optimizer import OptimizerSettings
from cdjax.training.step import Execution, Learner
from tests.inference.support import assert_export_agrees
from tests.models.support import random_variables
from tests.support import deep

pytestmark = pytest.mark.slow

BANDS = Bands((1, 2, 3, 4), 4, "uint16", *((value,) * 4 for value in (8000, 8000, 0, 32000)))
SHAPE = (2, 35, 41)
UNUSED = {
    "isnet_lw": ("channels",),
    "dpt": ("backbone.stem.mask_token", "fusion4.unit1"),
    "dino_fpn": ("backbone.stem.mask_token",),
}
"""Parameters that the authors' code holds and never applies."""
QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}


@pytest.fixture(scope="module", params=sorted(NETWORKS.keys() - {"tiny"}))
def name(request):
    return request.param


@pytest.fixture(scope="module")
def model(name):
    network = NETWORKS[name](**{"frozen_blocks": 0, "zoom": 1.5} if name == "dino_fpn" else {}).thawed()
    scale = 0.3 if name == "sdfpnet" else 0.1  # With less, its output is too flat to tell a wrong export.
    variables = random_variables(variable_shapes(network, len(BANDS)), scale)
    return SavedModel(Predictor(network, BANDS, 1, 36), variables, 0.5)


def one_step(model, method, dtype="float32"):
    """The logs, and each parameter's gradient, which is SGD's momentum after the first step."""
    random = np.random.default_rng(0)

    def dates():
        return {
            date: random.integers(16000, size=(*SHAPE, 4), dtype="uint16") for date in ("before", "after")
        }

    pixels = {
        "labeled": dates() | {"label": (np.indices(SHAPE).sum(0) // 16 % 2).astype(np.uint8)},
        "unlabeled": {view: dates() for view in method.views} | {"valid": np.ones(SHAPE, bool)},
    }
    normalization = Normalization(BANDS.mean, BANDS.std)
    learner = Learner(
        model.predictor.network,
        method,
        OptimizerSettings(weight_decay=0),
        normalization,
        10,
        Execution(dtype),
    )

    def step(variables, pixels):
        return learner.step(learner.initial_state(variables, 0), pixels)

    state, logs = jax.jit(step, compiler_options=QUICK_TO_COMPILE)(model.variables, pixels)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, logs)))
    (momentum,) = (each.trace for each in state.optimizer[0][1] if hasattr(each, "trace"))
    return logs, flatten_dict(momentum, sep=".")


def test_a_supervised_step_in_bfloat16_reaches_every_parameter(name, model):
    _, gradients = one_step(model, METHODS["supervised"](), "bfloat16")
    assert gradients.keys() == flatten_dict(model.variables["params"], sep=".").keys()
    idle = {path for path, gradient in gradients.items() if not np.asarray(gradient).any()}
    assert idle == {path for path in gradients if path.startswith(UNUSED.get(name, ()))}


@pytest.mark.parametrize("method", ["fpa", "adasemicd"])
def test_a_step_learns_from_unlabelled_pairs(model, method):
    with lowering("accelerator"):
        logs, _ = one_step(model, METHODS[method](confidence=0.5))
    assert logs["loss"] > logs["supervised"] > 0


def test_it_is_saved_and_loaded_whole(model, tmp_path):
    model.save(tmp_path / "model")
    loaded = load_model(tmp_path)
    assert dataclasses.replace(loaded, variables={}) == dataclasses.replace(model, variables={})
    np.testing.assert_equal(loaded.variables, model.variables)


def test_it_exports_to_onnx(model, tmp_path):
    assert_export_agrees(model, tmp_path, lambda image: deep(image, 4, "uint16"))

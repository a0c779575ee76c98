"""Pretrained layers that training leaves as they are."""

import dataclasses

import jax
import numpy as np
import pytest

import cdjax
from cdjax.config.schema import to_settings
from cdjax.data.dataset import open_dataset
from cdjax.methods.model import Model, View
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import initialize, variable_shapes
from cdjax.training.plan import make_plan
from tests import support
from tests.tiny import Tiny


class WithFrozenKernel(Tiny):
    frozen_layers = ("backbone.conv",)


def plan_of(config, root, **overrides):
    settings = to_settings(cdjax.load_config(config, {"data.root": root, **overrides}))
    return make_plan(settings, open_dataset(settings.data, seed=0, with_unlabeled=False))


def test_neither_the_gradient_nor_weight_decay_moves_a_frozen_layer(scenes):
    plan = plan_of(
        support.TINY_CONFIG, scenes, **{"method.name": "supervised", "optimizer.weight_decay": 0.1}
    )
    learner = dataclasses.replace(plan.learner, network=WithFrozenKernel())
    start = initialize(learner.network, 0, bands=3)
    state, _ = jax.jit(learner.step)(learner.initial_state(start, 0), plan.batches()[0])
    old, new = start["params"]["backbone"], state.student["params"]["backbone"]
    np.testing.assert_array_equal(new["conv"]["kernel"], old["conv"]["kernel"])
    assert (new["norm"]["scale"] != old["norm"]["scale"]).all()


def test_frozen_blocks_keep_their_running_statistics():
    network, images = LiteFPN(frozen_blocks=9), jax.ShapeDtypeStruct((2, 32, 32, 3), "float32")
    (seen,) = jax.eval_shape(
        lambda variables, view: Model(network, variables).train(view),
        variable_shapes(network, 3),
        View(images, images),
    )
    assert sorted(seen.moments["backbone"]) == ["block10", "block9"]


@pytest.mark.parametrize(
    ("pretrained", "bands", "frozen"), [("imagenet", 3, 3), ("", 3, 0), ("imagenet", 5, 0)]
)
def test_only_layers_pretrained_on_such_images_are_frozen(scenes, tmp_path, pretrained, bands, frozen):
    if bands != 3:
        support.write_deep(scenes := tmp_path, bands, "uint16")
    plan = plan_of("quick", scenes, **{"model.pretrained": pretrained, "method.name": "supervised"})
    assert plan.learner.network.frozen_blocks == frozen

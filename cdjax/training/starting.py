"""Gives the variables that a run starts from: pretrained weights, generators and BatchNorm's statistics."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
from flax import traverse_util

from cdjax.data import Dataset
from cdjax.data.batches import pipeline
from cdjax.inference.saved import SavedModel, load_model
from cdjax.methods.model import Model, View
from cdjax.methods.plugins import network_name
from cdjax.models import class_head, execution
from cdjax.models.network import Variables, variable_shapes
from cdjax.models.sdfpnet import Restyling
from cdjax.models.weights import pretrained
from cdjax.models.weights.generators import load_generators
from cdjax.runtime import require
from cdjax.training.plan import Plan
from cdjax.training.settings import Settings

_CROPS = 16


def prepare_start(settings: Settings, dataset: Dataset) -> tuple[Settings, Dataset, Variables]:
    """Returns the settings and data adapted to the starting weights, and the variables that those give."""
    settings, generators = _with_generators(settings, len(dataset.bands))
    learnt: Variables = {}
    if pretrained.is_saved_model(settings.pretrained):
        settings, dataset, learnt = _fine_tune(load_model(Path(settings.pretrained)), settings, dataset)
    elif pretrained.is_backbone(settings.network, settings.pretrained):
        weights = pretrained.locate(settings.network, settings.pretrained)
        learnt = pretrained.read_backbones(settings.network, weights, len(dataset.bands))
    return settings, dataset, learnt | {"params": learnt.get("params", {}) | generators}


def _with_generators(settings: Settings, bands: int) -> tuple[Settings, Variables]:
    """Returns the settings with the size of `model.generators`, and those generators that are used."""
    network = settings.network
    uses_them = isinstance(network, Restyling) and network.style == "cut"
    if not settings.generators:
        cause = "The style 'cut' needs generators."
        remedy = "Train them with `cdjax style DIR --out=STYLE`, and add --config.model.generators=STYLE."
        require(not uses_them or pretrained.is_saved_model(settings.pretrained), f"{cause} {remedy}")
        return settings, {}
    remedy = "Use sdfpnet or dfpnet, with its style set to 'cut'."
    require(uses_them, f"model.generators would have no effect. {remedy}")
    generators = load_generators(Path(settings.generators))
    cause = f"{settings.generators} redraws {generators.bands} bands, and the data has {bands}."
    require(generators.bands == bands, f"{cause} Run `cdjax style` on this data.")
    network = network.clone(generator_width=generators.width, generator_blocks=generators.blocks)
    in_use = generators.params.keys() & variable_shapes(network, bands)["params"].keys()
    return dataclasses.replace(settings, network=network), {name: generators.params[name] for name in in_use}


def _fine_tune(
    model: SavedModel, settings: Settings, dataset: Dataset
) -> tuple[Settings, Dataset, Variables]:
    network, trained, bands = model.predictor.network, model.predictor.bands, dataset.bands
    cause = f"{settings.pretrained} takes {trained}, and the data has {bands}."
    require(len(trained) == len(bands), f"{cause} Choose with --config.data.bands.")
    name = network_name(network)
    options = [f"--config.model.{name}.{key}={value}" for key, value in network.options().items()]
    require(
        name == network_name(settings.network)
        and variable_shapes(network, len(bands)) == variable_shapes(settings.network, len(bands)),
        f"{settings.pretrained} is another network than the config's. "
        f"Add --config.model.name={name} {' '.join(options)}",
    )
    # The model goes on seeing images as it learnt to. Other units have the data's own statistics.
    terms = {each.metadata.terms for each in (trained, bands) if each.metadata}
    if trained.dtype == bands.dtype and len(terms) < 2 and network.unit_range == settings.network.unit_range:
        bands = dataclasses.replace(bands, mean=trained.mean, std=trained.std)
    params = dict(model.variables["params"])
    if model.predictor.classes.names != dataset.encoding.classes.names:
        params.pop(class_head.NAME, None)
    data = settings.data
    if not (data.zoom or data.downscale):
        within = getattr(network, "zoom", 1) / getattr(settings.network, "zoom", 1)
        data = dataclasses.replace(data, zoom=model.predictor.zoom * within)
    settings, dataset = dataclasses.replace(settings, data=data), dataclasses.replace(dataset, bands=bands)
    return settings, dataset, model.variables | {"params": params}


def with_normal_kernels(variables: Variables, deviation: float | None, seed: int) -> Variables:
    """Draws every kernel again from a normal with that deviation, if one is given."""
    flat, random = traverse_util.flatten_dict(variables), np.random.default_rng(seed)
    for path in flat:
        if deviation and path[-1] == "kernel":
            flat[path] = deviation * random.standard_normal(flat[path].shape, np.float32)
    return traverse_util.unflatten_dict(flat)


def with_first_statistics(plan: Plan, variables: Variables, learnt: Variables) -> Variables:
    """Measures the statistics that `learnt` lacks on labelled crops, if the run keeps all of them fixed."""
    learner, statistics = plan.learner, variables.get("batch_stats", {})
    is_complete = statistics.keys() <= learnt.get("batch_stats", {}).keys()
    if learner.execution.fixed_statistics != "all" or is_complete:
        return variables
    crops = pipeline.batches(plan.examples, _CROPS, 1, plan.settings.seed, labels_alone=1)[0]["labeled"]

    @jax.jit
    def moments(variables: Variables, *dates: jax.Array) -> Variables:
        view = View(*map(learner.normalization, dates))
        with execution.fixed_statistics("backbone"):
            return Model(learner.network, variables).train(view)[0].moments

    flat = traverse_util.flatten_dict(statistics)
    measured = jax.device_get(moments(variables, crops["before"], crops["after"]))
    for path, calls in traverse_util.flatten_dict(measured).items():
        mean = np.concatenate([np.reshape(call, (-1, call.shape[-1])) for call in calls]).mean(0)
        # A layer that starts at zero shows no variance, and dividing by that would blow up its first updates.
        flat[path] = np.where(mean > 1e-8, mean, 1) if path[-1] == "var" else mean
    return variables | {"batch_stats": traverse_util.unflatten_dict(flat)}

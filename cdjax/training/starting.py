"""The weights that a run starts from: none, a pretrained backbone, or a whole saved model."""

import dataclasses
from pathlib import Path

from cdjax.data.dataset import Dataset
from cdjax.errors import require
from cdjax.inference.saved import SavedModel, load_model, network_name
from cdjax.models.network import Variables, variable_shapes
from cdjax.training.settings import Settings
from cdjax.weights import pretrained


def prepare_start(settings: Settings, dataset: Dataset) -> tuple[Settings, Dataset, Variables]:
    """The run's settings and data as those weights need them, and as much of the variables as they give."""
    if not settings.pretrained:
        return settings, dataset, {}
    if pretrained.is_saved_model(settings.pretrained):
        return _fine_tune(load_model(Path(settings.pretrained)), settings, dataset)
    weights = pretrained.locate(settings.network, settings.pretrained)
    backbone = pretrained.read_backbone(settings.network, weights, len(dataset.bands))
    return settings, dataset, {collection: {"backbone": tree} for collection, tree in backbone.items()}


def _fine_tune(
    model: SavedModel, settings: Settings, dataset: Dataset
) -> tuple[Settings, Dataset, Variables]:
    network, trained, bands = model.predictor.network, model.predictor.bands, dataset.bands
    require(
        len(trained) == len(bands),
        f"{settings.pretrained} takes {trained}, and the data has {bands}. Choose with --config.data.bands.",
    )
    name = network_name(network)
    options = [f"--config.model.{name}.{key}={value}" for key, value in network.options().items()]
    require(
        type(network) is type(settings.network)
        and variable_shapes(network, len(bands)) == variable_shapes(settings.network, len(bands)),
        f"{settings.pretrained} is another network than the config's. "
        f"Add --config.model.name={name} {' '.join(options)}",
    )
    # The model goes on seeing images as it learnt to. Other units have the data's own statistics.
    if trained.dtype == bands.dtype:
        bands = dataclasses.replace(bands, mean=trained.mean, std=trained.std)
    data = dataclasses.replace(settings.data, downscale=settings.data.downscale or model.predictor.downscale)
    return (
        dataclasses.replace(settings, data=data),
        dataclasses.replace(dataset, bands=bands),
        model.variables,
    )

"""Puts a run together from its settings and its data: the length, the crops, the tiles and the learner."""

import dataclasses
import math
import statistics
from pathlib import Path

import grain
import jax

from cdjax.data import Dataset, RandomCrop, Zoom
from cdjax.data.batches import pipeline
from cdjax.data.batches.views import Examples
from cdjax.data.prior_files import PriorFolder
from cdjax.inference.tiles.predictor import Predictor
from cdjax.runtime import hosts, require
from cdjax.training.settings import Settings
from cdjax.training.step import Learner

_PROBED_SHARE = 0.4
"""Where there are drawn labels too, the probe's map fills every other batch of this first share only."""


@dataclasses.dataclass(frozen=True)
class Plan:
    settings: Settings
    dataset: Dataset
    examples: Examples
    learner: Learner
    predictor: Predictor
    validate_every: int

    @property
    def labels_alone(self) -> int:
        """Returns how many steps come before the first with unlabelled pairs, if the method uses them."""
        share = self.settings.train.labels_alone_share if self.settings.method.views else 0
        return int(share * self.learner.steps + 1e-6)

    def pairs_until(self, step: int) -> int:
        with_unlabeled = max(step - self.labels_alone, 0)
        return step * self.settings.train.batch_size + with_unlabeled * self.settings.unlabeled_batch_size

    def batches(self) -> grain.MapDataset:
        """Returns this host's part of each batch, by step."""
        sizes = self.settings.train.batch_size, self.settings.unlabeled_batch_size
        seed, share, steps = self.settings.seed, hosts.own_share(), self.learner.steps
        batches = pipeline.batches(self.examples, *sizes, seed, share, self.labels_alone)
        if not (self.dataset.probed and self.dataset.splits.labeled):
            return batches
        examples = dataclasses.replace(self.examples, dataset=self.dataset.of_probe(), views=())
        probed = pipeline.batches(examples, *sizes, seed, share)
        return batches.map_with_index(
            lambda step, batch: batch | probed[step] if step % 2 and step < _PROBED_SHARE * steps else batch
        )


def make_plan(settings: Settings, dataset: Dataset) -> Plan:
    if settings.plan.width and not settings.data.tile_size:
        dataset = dataset.joined(settings.eval.tile_size or 0)
    taught = dataset if dataset.splits.labeled else dataset.of_probe()
    data, splits, bands = settings.data, taught.splits, dataset.bands

    # Only the pairs that every method reads count, so that all methods see a data set alike.
    if dataset.splits.labeled:
        sizes = [dataset.sizes[pair.name] for pair in (*splits.labeled, *splits.val, *splits.test)]
    else:
        sizes = [tile.window[2:] for tile in dataset.probed if tile.window]
    # Multispectral imagery is mostly too coarse to lose half of its resolution.
    can_halve = bands.is_photograph and statistics.median(map(min, sizes)) >= 4 * data.crop_size
    factor = data.zoom or 1 / (data.downscale or (2 if can_halve else 1))
    zoom = Zoom.of(factor)
    tile_size = round(data.crop_size / zoom.rest) * zoom.block
    if data.crop_stride and dataset.splits.labeled:
        taught = dataset.in_crops(tile_size, data.crop_stride)
    if settings.eval.tile_size:  # A tile larger than every image would only add padding.
        limits = (settings.eval.tile_size, 32 * zoom.block), (max(map(max, sizes)), zoom.unit)
        tile_size = min(math.ceil(side / unit) * unit for side, unit in limits)

    if settings.method.views:
        steps_per_epoch = math.ceil(len(splits.unlabeled) / settings.unlabeled_batch_size)
    else:
        steps_per_epoch = math.ceil(len(taught.splits.labeled) / settings.train.batch_size)
    steps = settings.train.steps or settings.train.epochs * steps_per_epoch

    crop = RandomCrop.from_settings(data, bands.low if data.black_padding else bands.mean, zoom.rest)
    classes = dataset.encoding.classes  # Prepared data brings its own.
    learner = dataclasses.replace(settings.learner(bands, steps, jax.default_backend()), classes=len(classes))
    method, priors = settings.method, PriorFolder(Path(data.priors)) if data.priors else None
    remedy = "Make them with `cdjax priors DIR --out=PRIORS`, and add --config.data.priors=PRIORS."
    require(priors or not method.hints, f"This method needs priors. {remedy}")
    if priors:
        require(method.hints, "data.priors would have no effect. Use prior_guided or region_snapping.")
        priors.require_for(splits.unlabeled, dataset.sizes, method.hints)
    examples = Examples(taught, zoom.block, crop, data, method.views, priors, method.hints, method.redraws)
    predictor = Predictor(learner.network, bands, factor, tile_size, classes=classes)
    validate_every = settings.eval.every or settings.eval.every_epochs * steps_per_epoch
    return Plan(settings, dataset, examples, learner, predictor, validate_every)

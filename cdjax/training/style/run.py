"""Trains a generator for each direction on a data folder."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import grain
import jax
import jax.numpy as jnp
import numpy as np

from cdjax.data.batches import pipeline
from cdjax.data.batches.geometry import RandomCrop
from cdjax.data.batches.views import Examples
from cdjax.data.dataset import Dataset, open_dataset
from cdjax.data.settings import DataSettings
from cdjax.imagery.writers.rasters import write_picture
from cdjax.imagery.writers.seals import require_replaceable, sealing
from cdjax.models.cut import Generator
from cdjax.models.network import Normalization
from cdjax.models.sdfpnet import DIRECTIONS
from cdjax.models.weights.generators import DESCRIPTION, Generators
from cdjax.runtime import devices, progress
from cdjax.runtime.errors import require
from cdjax.runtime.signals import stop_requests, stopped
from cdjax.training.checkpoints import Checkpoint, Checkpoints
from cdjax.training.style.step import Gan, GanState, Samples
from cdjax.training.workdir import Workdir, require_same_config

_CHECKPOINT_EVERY = 200
_PREVIEW, _PREVIEWED = "preview.png", 4
_DATES = {"to_before": ("after", "before"), "to_after": ("before", "after")}
"""Each direction has the date that is redrawn, and the date that lends its style."""


@dataclasses.dataclass(frozen=True)
class StyleSettings:
    data: DataSettings
    steps: int
    batch_size: int
    width: int
    blocks: int
    seed: int

    def __post_init__(self) -> None:
        for key, least in {"steps": 1, "batch_size": 1, "width": 1, "blocks": 1, "seed": 0}.items():
            value = getattr(self, key)
            require(value >= least, f"--{key.replace('_', '-')} is {value}. Give {least} or more.")


class _Both(NamedTuple):
    step: np.ndarray
    gans: dict[str, GanState]


def train_generators(settings: StyleSettings, folder: Path, overwrite: bool = False) -> None:
    """Starts or resumes the training. It learns from training pairs only, and from none of their labels."""
    devices.enable_compile_cache()
    devices.require_divisible("--batch-size", settings.batch_size, jax.device_count())
    workdir, record = Workdir(folder), dataclasses.asdict(settings)
    with workdir.locked():
        require_same_config(workdir, workdir.stored_config() or {}, record)
        if (folder / DESCRIPTION).exists():
            return progress.say(f"The generators in {folder} are already trained.")
        # A run that has begun there may itself have left the weights, just before it was killed.
        for name in (_PREVIEW,) if workdir.stored_config() else (_PREVIEW, "generators.safetensors"):
            require_replaceable(folder / name, overwrite)
        dataset = open_dataset(settings.data, settings.seed, with_unlabeled=True)
        dataset = dataclasses.replace(dataset, bands=dataset.bands.in_unit_range())
        workdir.write("config.json", record)

        normalization = Normalization(dataset.bands.mean, dataset.bands.std)
        gan = Gan(Generator(settings.width, settings.blocks), normalization, settings.steps)
        with contextlib.closing(Checkpoints(folder / "checkpoints")) as checkpoints:
            gans = _train(gan, _batches(dataset, settings), checkpoints, settings.seed)
        params = {direction: state.params["generator"]["params"] for direction, state in gans.items()}
        with sealing(overwrite) as stage:
            _write_preview(gan, params, dataset, settings.data.crop_size, stage(folder / _PREVIEW))
        Generators(settings.width, settings.blocks, len(dataset.bands), params).save(folder)


def _batches(dataset: Dataset, settings: StyleSettings) -> grain.MapDataset:
    """Returns two streams of the same pairs in different orders, since CUT's images are unpaired."""
    splits, size = dataset.splits, settings.data.crop_size
    pairs = list({pair.name: pair.without_label() for pair in (*splits.labeled, *splits.unlabeled)}.values())
    dataset = dataclasses.replace(dataset, splits=splits._replace(labeled=pairs, unlabeled=pairs))
    crop = RandomCrop(size, 1, 1, False, dataset.bands.mean)
    examples = Examples(dataset, 1, crop, settings.data, ("weak",))
    return pipeline.batches(examples, settings.batch_size, settings.batch_size, settings.seed)


def _samples(batch: dict[str, Any], direction: str) -> Samples:
    (source, style), one, other = _DATES[direction], batch["labeled"], batch["unlabeled"]["weak"]
    return devices.split(Samples(one[source], other[style], one[style]))


def _train(gan: Gan, stream: grain.MapDataset, checkpoints: Checkpoints, seed: int) -> dict[str, GanState]:
    with progress.waiting("Initialising"):
        both: Any = _Both(np.array(0), dict.fromkeys(DIRECTIONS, jax.device_get(gan.initial_state(seed))))
    if checkpoints.latest_step() is not None:
        both = checkpoints.restore(both).state
    start, gans = int(both.step), devices.replicate(both.gans)
    if start == gan.steps:
        return both.gans
    with progress.waiting("Compiling the train step"):
        step = devices.compile_step(gan.step, gans["to_before"], _samples(stream[0], "to_before"))

    with (
        pipeline.prefetching(stream[start : gan.steps], workers=0) as batches,
        stop_requests() as signals,
        progress.bar("Training", gan.steps, start) as show,
    ):
        for done, batch in enumerate(batches, start + 1):
            for direction in DIRECTIONS:
                gans[direction], losses = step(gans[direction], _samples(batch, direction))
            show(done, ", ".join(f"{name} {loss:.2f}" for name, loss in devices.fetch(losses).items()))
            if signals or done % _CHECKPOINT_EVERY == 0 or done == gan.steps:
                both = _Both(np.array(done), devices.fetch(gans))
                require(
                    all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both)),
                    f"The generators have diverged by step {done}. Try another --seed in a new folder.",
                )
                checkpoints.save(Checkpoint(both))
            if signals:
                raise stopped(signals[0], done)
    return both.gans


def _write_preview(gan: Gan, params: dict[str, Any], dataset: Dataset, size: int, path: Path) -> None:
    """Draws a few val pairs: before, before in after's style, after, and after in before's style."""
    bands, crop = dataset.bands, RandomCrop(size, 1, 1, False, dataset.bands.mean)
    redraw, rows = jax.jit(gan.generator.apply), []
    for pair in (dataset.splits.val or dataset.splits.unlabeled)[:_PREVIEWED]:
        pixels, row = crop(dataset.read(pair), np.random.default_rng(0)), []
        for image, direction in ((pixels.before, "to_after"), (pixels.after, "to_before")):
            drawn, _ = redraw({"params": params[direction]}, gan.normalization(jnp.asarray(image[None])))
            row += [image, (np.asarray(drawn[0]) * bands.std + bands.mean).astype(image.dtype)]
        rows.append(bands.picture(np.concatenate(row, axis=1)))
    write_picture(path, np.concatenate(rows))

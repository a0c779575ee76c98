"""Trains SDFPNet's two CUT generators on a data folder. A GAN needs a step and a loop of its own."""

import contextlib
import dataclasses
import math
from pathlib import Path
from typing import Any, NamedTuple

import grain
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from cdjax.data import Dataset, DataSettings, RandomCrop, open_dataset
from cdjax.data.batches import pipeline
from cdjax.data.batches.views import Examples
from cdjax.imagery.writers.rasters import write_picture
from cdjax.imagery.writers.seals import require_replaceable, sealing
from cdjax.models.cut import Discriminator, Generator, Projection
from cdjax.models.network import Images, Normalization
from cdjax.models.sdfpnet import DIRECTIONS
from cdjax.models.weights.generators import DESCRIPTION, Generators
from cdjax.runtime import devices, progress, require
from cdjax.runtime.collectives import global_mean
from cdjax.runtime.signals import stop_requests, stopped
from cdjax.training.checkpoints import Checkpoint, Checkpoints
from cdjax.training.optimizer import OptimizerSettings
from cdjax.training.workdir import Workdir, require_same_config

Vectors = Float[Array, "batch patches width"]
Losses = dict[str, Array]

_CHECKPOINT_EVERY = 200
_PREVIEW, _PREVIEWED = "preview.png", 4
_DATES = {"to_before": ("after", "before"), "to_after": ("before", "after")}
"""Each direction has the date that is redrawn, and the date that lends its style."""
_PATCHES, _TEMPERATURE = 256, 0.07
_START_SCALE = 0.03
"""This is about CUT's start, Xavier's with a gain of 0.02. Larger weights long draw false colours."""
_ADAM = OptimizerSettings("adamw", 2e-4, momentum=0.5, weight_decay=0, decay_power=1, constant_share=0.5)


class GanState(NamedTuple):
    step: Int[Array, ""]
    seed: UInt32[Array, ""]
    params: dict[str, Any]
    optimizer: optax.OptState


class Samples(NamedTuple):
    source: Images
    style: Images
    other_style: Images
    """These images show other ground than `style`."""


@dataclasses.dataclass(frozen=True)
class Gan:
    """Defines the train step of CUT, for one direction."""

    generator: Generator
    normalization: Normalization
    steps: int

    def initial_state(self, seed: int) -> GanState:
        images = jax.ShapeDtypeStruct((1, 32, 32, len(self.normalization.mean)), jnp.float32)
        keys = jax.random.split(jax.random.key(seed), 3)
        generator = self.generator.lazy_init(keys[0], images)
        _, layers = jax.eval_shape(self.generator.apply, generator, images)
        params = {
            "generator": optax.tree.scale(_START_SCALE, generator),
            "discriminator": Discriminator(self.generator.width).lazy_init(keys[1], images),
            "projection": optax.tree.scale(_START_SCALE, Projection().lazy_init(keys[2], layers)),
        }
        return GanState(jnp.int32(0), jnp.uint32(seed), params, _ADAM.build(self.steps).init(params))

    def step(self, state: GanState, pixels: Samples) -> tuple[GanState, Losses]:
        key = jax.random.fold_in(jax.random.key(state.seed), state.step)
        samples = Samples(*map(self.normalization, pixels))
        gradients, losses = global_mean(jax.grad(self.loss, has_aux=True)(state.params, samples, key))
        updates, optimizer = _ADAM.build(self.steps).update(gradients, state.optimizer, state.params)
        params = optax.apply_updates(state.params, updates)
        return GanState(state.step + 1, state.seed, params, optimizer), losses

    def loss(self, params: dict[str, Any], samples: Samples, key: PRNGKeyArray) -> tuple[Array, Losses]:
        """Sums the generator's and the discriminator's losses. Neither's gradient reaches the other."""

        def draw(images: Images) -> Any:
            return self.generator.apply(params["generator"], images)

        def error(critic: Any, images: Images, wanted: float) -> Array:
            scores: Any = Discriminator(self.generator.width).apply(critic, images)
            return jnp.square(scores - wanted).mean()

        def vectors(layers: list[Images]) -> list[Array]:
            projected: Any = Projection().apply(params["projection"], _same_patches(layers, key))
            return [each[..., 0, :] for each in projected]

        (drawn, kept), layers = draw(jnp.stack([samples.source, samples.style]))
        originals, redrawn = vectors(layers), vectors(draw(jnp.stack([drawn, kept]))[1])
        negatives = vectors(draw(samples.other_style)[1])
        by_layer = [
            (patch_nce(new[0], old[0]), patch_nce(new[1], old[1], others))
            for new, old, others in zip(redrawn, originals, negatives, strict=True)
        ]
        internal, external = jnp.array(by_layer).mean(0)
        critic, stopped = params["discriminator"], jax.lax.stop_gradient
        losses = {
            "generator": error(stopped(critic), drawn, 1),
            "discriminator": (error(critic, stopped(drawn), 0) + error(critic, samples.style, 1)) / 2,
            "patches": internal,
            "external": external,
        }
        return jnp.stack(list(losses.values())).sum(), losses


def _same_patches(layers: list[Images], key: PRNGKeyArray) -> list[Images]:
    """Picks some places of each layer, as one column. The same key picks the same places."""

    def pick(layer: Images, key: PRNGKeyArray) -> Images:
        count = math.prod(layer.shape[-3:-1])
        places = jax.random.choice(key, count, (min(_PATCHES, count),), replace=False)
        return layer.reshape(*layer.shape[:-3], count, 1, -1).take(places, axis=-3)

    return list(map(pick, layers, jax.random.split(key, len(layers))))


def patch_nce(redrawn: Vectors, originals: Vectors, negatives: Vectors | None = None) -> Float[Array, ""]:
    """Computes CUT's contrastive loss: a redrawn patch must be nearer to its original than to any other.

    It is the mean of -log(the original's share of exp(cosine / 0.07)), over patches of unit length.
    The other patches are the rest of `originals` or, for the external loss, `negatives`.
    """
    originals, negatives = jax.lax.stop_gradient((originals, negatives))
    own = (redrawn * originals).sum(-1, keepdims=True)
    rivals = redrawn @ (originals if negatives is None else negatives).swapaxes(-1, -2)
    candidates = rivals if negatives is None else jnp.concatenate([own, rivals], axis=-1)
    return (jax.nn.logsumexp(candidates / _TEMPERATURE, axis=-1) - own[..., 0] / _TEMPERATURE).mean()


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
                cause = f"The generators have diverged by step {done}."
                remedy = "Try another --seed in a new folder."
                require(all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both)), f"{cause} {remedy}")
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

"""Defines the train step of CUT, for one direction."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from cdjax.models.cut import Discriminator, Generator, Projection
from cdjax.models.network import Images, Normalization
from cdjax.runtime.collectives import global_mean
from cdjax.training.optimizer import OptimizerSettings

Vectors = Float[Array, "batch patches width"]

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
    generator: Generator
    normalization: Normalization
    steps: int

    @property
    def discriminator(self) -> Discriminator:
        return Discriminator(self.generator.width)

    def initial_state(self, seed: int) -> GanState:
        images = jax.ShapeDtypeStruct((1, 32, 32, len(self.normalization.mean)), jnp.float32)
        keys = jax.random.split(jax.random.key(seed), 3)
        generator = self.generator.lazy_init(keys[0], images)
        _, layers = jax.eval_shape(self.generator.apply, generator, images)
        params = {
            "generator": optax.tree.scale(_START_SCALE, generator),
            "discriminator": self.discriminator.lazy_init(keys[1], images),
            "projection": optax.tree.scale(_START_SCALE, Projection().lazy_init(keys[2], layers)),
        }
        return GanState(jnp.int32(0), jnp.uint32(seed), params, _ADAM.build(self.steps).init(params))

    def step(self, state: GanState, pixels: Samples) -> tuple[GanState, dict[str, Array]]:
        key = jax.random.fold_in(jax.random.key(state.seed), state.step)
        samples = Samples(*map(self.normalization, pixels))
        gradients, losses = global_mean(jax.grad(self.loss, has_aux=True)(state.params, samples, key))
        updates, optimizer = _ADAM.build(self.steps).update(gradients, state.optimizer, state.params)
        params = optax.apply_updates(state.params, updates)
        return GanState(state.step + 1, state.seed, params, optimizer), losses

    def loss(
        self, params: dict[str, Any], samples: Samples, key: PRNGKeyArray
    ) -> tuple[Array, dict[str, Array]]:
        """Sums the generator's and the discriminator's losses. Neither's gradient reaches the other."""

        def draw(images: Images) -> Any:
            return self.generator.apply(params["generator"], images)

        def error(critic: Any, images: Images, wanted: float) -> Array:
            scores: Any = self.discriminator.apply(critic, images)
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

"""Follows Bandara and Patel, "Revisiting Consistency Regularization for Semi-supervised Change Detection"."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from cdjax.methods.losses import masked_mean
from cdjax.methods.method import Batch, Clock, LossOutput, Method
from cdjax.methods.model import Model
from cdjax.methods.parts import perturbations
from cdjax.methods.parts.perturbations import Features
from cdjax.methods.parts.target import Diagnostics, Mask, Target
from cdjax.models.ops import resize
from cdjax.models.ops.lowering import lowering
from cdjax.models.pspnet import Decoder
from cdjax.runtime import require
from cdjax.runtime.collectives import example_keys


@dataclasses.dataclass(frozen=True)
class RCR(Method):
    """RCR gives perturbed change features to auxiliary decoders, which must agree with the main one.

    loss = supervised + weight x ramp x mean((p_auxiliary - p_main)^2), over decoders and pixels.
    """

    weight: float = 30.0
    """The weight of the loss on unlabelled pairs."""
    ramp_share: float = 0.1
    """The share of the run over which the unlabelled loss rises to its full weight."""
    adversarial: int = 2
    """How many auxiliary decoders see the features after an adversarial step."""
    dropout: int = 5
    """How many auxiliary decoders see the features with channels dropped."""
    cutout: int = 5
    """How many auxiliary decoders see the features with a box cut out of each object."""
    object_masking: int = 2
    """How many auxiliary decoders see the features without the predicted change."""
    context_masking: int = 2
    """How many auxiliary decoders see the features without the predicted background."""
    feature_drop: int = 5
    """How many auxiliary decoders see the features without their strongest places."""
    feature_noise: int = 5
    """How many auxiliary decoders see the features with noise."""

    views = ("weak",)
    shares = ("ramp_share",)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.decoders, "method.rcr has no auxiliary decoder. Give some perturbation 1 or more.")

    @property
    def decoders(self) -> int:
        guided = self.cutout + self.object_masking + self.context_masking
        return self.adversarial + self.dropout + guided + self.feature_drop + self.feature_noise

    def initial_heads(self, features: Features, key: PRNGKeyArray) -> Any:
        keys = jax.random.split(key, self.decoders)
        like = jax.ShapeDtypeStruct(features.shape, features.dtype)
        with lowering("accelerator"):  # It is the quickest to trace.
            heads = [Decoder().lazy_init(key, like, features.shape[1:3])["params"] for key in keys]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *heads)

    def loss(self, student: Model, state: Any, batch: Batch, clock: Clock) -> LossOutput:
        labeled, weak = student.train(batch.labeled, batch.views["weak"])
        target = jax.lax.stop_gradient(weak.output.probability)
        pseudo = Target.from_confident(batch.views["weak"], target, batch.valid, 0)

        perturbed = self.perturbed(weak.output.features, pseudo.changed, student.heads, clock.key)
        guesses = jax.nn.sigmoid(jax.vmap(_logit, (0, 0, None))(student.heads, perturbed, target.shape[1:]))

        supervised = student.supervised_loss(labeled.output, batch.label)
        # A mean over the decoders, as in the authors' code. Their paper sums.
        consistency = masked_mean(jnp.square(guesses - target).mean(0), batch.valid)
        loss = supervised + self.weight * clock.ramp(self.ramp_share) * consistency
        logs = {"supervised": supervised, "consistency": consistency}
        return LossOutput(loss, logs, (labeled, weak), Diagnostics(pseudo, pseudo))

    def perturbed(self, features: Features, changed: Mask, heads: Any, key: PRNGKeyArray) -> Array:
        """Returns the inputs of all auxiliary decoders, stacked."""
        pairs, cells = len(changed), resize.nearest(changed[..., None], features.shape[1:3])[..., 0]
        boxes, stride = perturbations.object_boxes(cells), changed.shape[1] // cells.shape[1]

        def adversarial(head: Any, key: PRNGKeyArray) -> Features:
            decode = functools.partial(_logit, jax.lax.stop_gradient(head), size=changed.shape[1:])
            return perturbations.adversarial(features, decode, key)

        kinds: list[tuple[int, Callable[[Any, PRNGKeyArray], Features]]] = [
            (self.adversarial, adversarial),
            (self.dropout, lambda _, key: perturbations.channel_dropout(features, example_keys(key, pairs))),
            (self.cutout, lambda _, key: perturbations.guided_cutout(features, boxes, stride, key)),
            (self.object_masking, lambda _, key: perturbations.keep(features, ~cells)),
            (self.context_masking, lambda _, key: perturbations.keep(features, cells)),
            (self.feature_drop, lambda _, key: perturbations.drop_most_active(features, key)),
            (self.feature_noise, lambda _, key: perturbations.noise(features, key)),
        ]
        inputs, start = [], 0
        heads_and_keys = heads, jax.random.split(key, self.decoders)
        for count, perturb in kinds:
            if count:
                own = jax.tree.map(operator.itemgetter(slice(start, start + count)), heads_and_keys)
                inputs.append(jax.vmap(perturb)(*own))
            start += count
        return jnp.concatenate(inputs)


def _logit(head: Any, features: Features, size: tuple[int, ...]) -> Array:
    logits: Any = Decoder().apply({"params": head}, features, size)
    return logits[..., 1] - logits[..., 0]

"""Defines a method and a network, which pyproject.toml registers by name."""

import dataclasses
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from cdjax import extend
from cdjax.extend import Batch, Clock, Conv, ConvNorm, Images, LossOutput, Model, Output, Perturb


@dataclasses.dataclass(frozen=True)
class Entropy(extend.Method):
    """Asks for confident predictions on unlabelled pairs."""

    weight: float = 0.1

    views = ("weak",)

    def loss(self, student: Model, state: Any, batch: Batch, clock: Clock) -> LossOutput:
        labeled, weak = student.train(batch.labeled, batch.views["weak"])
        logits = weak.output.logits
        entropy = extend.masked_mean(
            -(jax.nn.softmax(logits) * jax.nn.log_softmax(logits)).sum(-1), batch.valid
        )
        loss = student.supervised_loss(labeled.output, batch.label) + self.weight * clock.ramp(0.2) * entropy
        return LossOutput(loss, {"entropy": entropy}, (labeled, weak))


class Shallow(extend.Network):
    """One shared convolution, the dates' difference, and one more."""

    width: int = 16

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = extend.unperturbed
    ) -> Output:
        backbone = ConvNorm(self.width, 3, stride=2, name="backbone")
        (dates,) = extend.siamese(lambda images: [backbone(images, train)], before, after)
        features = ConvNorm(self.width, 3, name="fuse")(perturb(extend.absolute_difference(*dates)), train)
        logits = Conv(2, use_bias=True, name="classifier")(features).astype(jnp.float32)
        return Output(extend.bilinear(logits, before.shape[-3:-1]), features, dates=dates)

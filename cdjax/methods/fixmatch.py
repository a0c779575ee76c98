"""Implements Sohn et al., "Simplifying Semi-Supervised Learning with Consistency and Confidence" (2020)."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp

from cdjax.methods.method import Batch, Clock, LossOutput, Method
from cdjax.methods.model import Model, Pass
from cdjax.methods.parts.target import ByClass, Diagnostics, Target


@dataclasses.dataclass(frozen=True)
class FixMatch(Method):
    """FixMatch teaches the strong view to predict what the weak view predicts confidently.

    loss = supervised + weight x mean([max p_weak >= confidence] x cross-entropy(p_strong, argmax p_weak))
    """

    confidence: float = 0.95
    """The probability from which a pseudo-label counts."""
    weight: float = 1.0
    """The weight of the loss on unlabelled pairs."""

    views = ("weak", "strong")
    shares: ClassVar[tuple[str, ...]] = ("confidence",)

    def loss(self, student: Model, state: Any, batch: Batch, clock: Clock) -> LossOutput:
        weak, pseudo = self.label_weak_view(student, batch)
        taught = pseudo._replace(view=batch.views["strong"])
        labeled, strong = student.train(batch.labeled, taught.view)

        supervised = student.supervised_loss(labeled.output, batch.label)
        consistency = taught.cross_entropy(strong.output)
        logs = {"supervised": supervised, "consistency": consistency}
        loss = supervised + self.weight * consistency
        return LossOutput(loss, logs, (labeled, weak, strong), Diagnostics(pseudo, taught))

    def label_weak_view(self, student: Model, batch: Batch) -> tuple[Pass, Target]:
        view = batch.views["weak"]
        (weak,) = student.frozen().train(view)
        return weak, Target.from_confident(view, weak.output.probability, batch.valid, self.confidence)

    def thresholds(self, state: Any) -> ByClass:
        return jnp.full(2, self.confidence)

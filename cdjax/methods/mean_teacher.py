"""Implements Tarvainen and Valpola, "Mean teachers are better role models" (2017)."""

import dataclasses

import jax.numpy as jnp

from cdjax.methods.losses import masked_mean
from cdjax.methods.method import Batch, Clock, LossOutput, WithTeacher
from cdjax.methods.model import Model
from cdjax.methods.parts.target import Diagnostics, Target
from cdjax.models.network import Variables


@dataclasses.dataclass(frozen=True)
class MeanTeacher(WithTeacher):
    """Mean Teacher pulls the student's predictions towards those of its own moving average.

    loss = supervised + weight x ramp x mean((p_student(strong view) - p_teacher(weak view))^2). The weight,
    the ramp and scoring the teacher are our own reading.
    """

    decay: float = 0.996
    weight: float = 1.0
    """The weight of the loss on unlabelled pairs."""
    ramp_share: float = 0.1
    """The share of the run over which the unlabelled loss rises to its full weight."""

    views = ("weak", "strong")
    shares = ("decay", "ramp_share")

    def loss(self, student: Model, state: Variables, batch: Batch, clock: Clock) -> LossOutput:
        target = Model(student.network, state).predict(batch.views["weak"]).probability
        labeled, strong = student.train(batch.labeled, batch.views["strong"])

        supervised = student.supervised_loss(labeled.output, batch.label)
        # Both classes have the same squared error, so one class gives the mean over the two.
        consistency = masked_mean(jnp.square(strong.output.probability - target), batch.valid)

        loss = supervised + self.weight * clock.ramp(self.ramp_share) * consistency
        logs = {"supervised": supervised, "consistency": consistency}
        pseudo = Target.from_confident(batch.views["weak"], target, batch.valid, 0)
        diagnostics = Diagnostics(pseudo, pseudo._replace(view=batch.views["strong"]))
        return LossOutput(loss, logs, (labeled, strong), diagnostics, state)

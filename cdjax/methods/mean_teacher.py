"""Mean Teacher: Tarvainen and Valpola, "Mean teachers are better role models" (2017)."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import optax

from cdjax.errors import require
from cdjax.losses.pixel import masked_mean
from cdjax.methods.method import Batch, Clock, Lesson, Method
from cdjax.methods.model import Model
from cdjax.models.network import Variables


@dataclasses.dataclass(frozen=True)
class MeanTeacher(Method):
    """Supervised loss + the squared distance of the student's softmax from its own moving average's.

    The teacher sees the weak view and the student the strong one. The weight, the ramp and scoring
    the teacher are our own reading.
    """

    decay: float = 0.996
    weight: float = 1.0
    ramp_share: float = 0.1

    views: ClassVar = ("weak", "strong")
    scored: ClassVar = "teacher"

    def __post_init__(self) -> None:
        require(0 <= self.decay < 1, f"method.mean_teacher.decay is {self.decay}. Give 0 or more, under 1.")

    def initial_state(self, student: Variables) -> Variables:
        return student

    def loss(self, student: Model, state: Variables, batch: Batch, clock: Clock) -> Lesson:
        target = Model(student.network, state).predict(batch.views["weak"])
        labeled, strong = student.train(batch.labeled, batch.views["strong"])

        supervised = student.supervised_loss(labeled.output, batch.label)
        # Both classes have the same squared error, so one class gives the mean over the two.
        consistency = masked_mean(jnp.square(strong.output.probability - target.probability), batch.valid)

        loss = supervised + self.weight * clock.ramp(self.ramp_share) * consistency
        return Lesson(loss, {"supervised": supervised, "consistency": consistency}, (labeled, strong), state)

    def update(self, student: Model, state: Variables, batch: Batch, clock: Clock) -> Variables:
        # A plain mean at first, so that the random start is soon forgotten.
        decay = jnp.minimum(1 - 1 / (clock.step + 1), self.decay)
        return optax.incremental_update(student.variables, state, 1 - decay)  # type: ignore[return-value]

    def scored_variables(self, student: Variables, state: Variables) -> Variables:
        return state

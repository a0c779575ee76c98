"""Keeps a teacher, which is a moving average of the student's parameters and BatchNorm statistics."""

from typing import Any, ClassVar

import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from cdjax.methods.method import Batch, Clock, Method
from cdjax.methods.model import Model
from cdjax.models.network import Variables


def ema_update(teacher: Variables, student: Variables, moves: Int[Array, ""], decay: float) -> Variables:
    """Moves the teacher towards the student. At first it is a plain mean, to forget the random start."""
    rate = 1 - jnp.minimum(1 - 1 / (moves + 1), decay)
    return optax.incremental_update(student, teacher, rate)  # type: ignore[return-value]


class WithTeacher(Method):
    """This method keeps a teacher in its state and moves it after each step. The teacher is scored."""

    decay: float
    """The share of itself that the teacher keeps at each step. The rest is the student's."""
    scored = "teacher"
    teacher_field: ClassVar[str] = ""
    """It names the state's field that holds the teacher, and is empty if that is the whole state."""

    def initial_state(self, student: Variables) -> Any:
        return student

    def update(self, student: Model, state: Any, batch: Batch, clock: Clock) -> Any:
        teacher = self.scored_variables(student.variables, state)
        moved = ema_update(teacher, student.variables, clock.step, self.decay)
        return state._replace(**{self.teacher_field: moved}) if self.teacher_field else moved

    def scored_variables(self, student: Variables, state: Any) -> Variables:
        return getattr(state, self.teacher_field) if self.teacher_field else state

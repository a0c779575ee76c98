"""Defines `Method` and `WithTeacher`, with what the train step gives a method and gets back."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, Integer, PRNGKeyArray

from cdjax.methods.model import Model, Pass, View
from cdjax.methods.parts.target import ByClass, Diagnostics
from cdjax.models.network import Images, Variables
from cdjax.runtime import require


class Batch(NamedTuple):
    """A batch is one device's share of a step's pairs, normalised."""

    labeled: View
    label: Integer[Array, "batch height width"]
    """0 is unchanged, and 255 ignored. Change is 1 or, with classes, the class's number."""
    views: dict[str, View]
    """The views of the unlabelled pairs that the method asked for. They are aligned pixel for pixel."""
    valid: Bool[Array, "unlabeled height width"]
    """The pixels of those views that count."""
    hints: dict[str, Integer[Array, "unlabeled height width"]]
    """The priors of those pairs that the method asked for."""
    redrawn: Any = None
    """If the method `redraws`, this is a batch with other crops and views of the same unlabelled pairs."""


class Clock(NamedTuple):
    step: Int[Array, ""]
    """The number of steps before this one."""
    total: int
    key: PRNGKeyArray
    """It depends on the seed and the step alone, and is the same on every device."""

    def ramp(self, share: float) -> Float[Array, ""]:
        """Returns exp(-5 (1 - t/T)^2), which rises to 1 at T, that share of the run (Laine and Aila)."""
        if share == 0:
            return jnp.ones(())
        return jnp.exp(-5 * jnp.maximum(1 - jnp.asarray(self.step, float) / (share * self.total), 0) ** 2)


class LossOutput(NamedTuple):
    """This holds a method's loss and logs, which span the global batch and agree on all devices."""

    loss: Float[Array, ""]
    logs: dict[str, Float[Array, ""]]
    passes: tuple[Pass, ...]
    """The passes that move BatchNorm's running statistics, in order."""
    diagnostics: Diagnostics | None = None
    state: Any = ()


@dataclasses.dataclass(frozen=True)
class Method:
    """A method is a set of pure functions. Its fields are its config keys, and its state is any pytree."""

    scored: ClassVar[str] = "student"
    """This word names what `scored_variables` returns."""
    shares: ClassVar[tuple[str, ...]] = ()
    """These options must not exceed 1. No number may be negative."""

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if isinstance(value, int | float):
                most, remedy = (1, "0 to 1") if key in self.shares else (math.inf, "0 or more")
                require(0 <= value <= most, f"The method's {key} is {value}. Give {remedy}.")

    @property
    def views(self) -> tuple[str, ...]:
        """Names the views of unlabelled pairs that it needs, as keys of `cdjax.data.batches.views.VIEWS`."""
        return ()

    @property
    def redraws(self) -> bool:
        """Returns whether it needs `Batch.redrawn`."""
        return False

    @property
    def hints(self) -> tuple[str, ...]:
        """Names what it needs from `data.priors`: "prior", a label, or "regions", numbered from 1 to 255."""
        return ()

    def initial_heads(self, features: Images, key: PRNGKeyArray) -> Any:
        """Returns parameters that learn with the student's, but are no part of the saved model."""
        return None

    def initial_state(self, student: Variables) -> Any:
        return ()

    def loss(self, student: Model, state: Any, batch: Batch, clock: Clock) -> LossOutput:
        raise NotImplementedError

    def update(self, student: Model, state: Any, batch: Batch, clock: Clock) -> Any:
        """Returns the state after the optimiser's step. With labels alone, the batch has no views."""
        return state

    def calibrated(self, state: Any, threshold: float) -> Any:
        """Returns the state after validation has found the best threshold for the scored model."""
        return state

    def scored_variables(self, student: Variables, state: Any) -> Variables:
        """Returns the variables that are validated and saved."""
        return student

    def thresholds(self, state: Any) -> ByClass:
        """Returns, for each class, the probability from which a pseudo-label counts in full."""
        return jnp.full(2, 0.5)


def ema_update(teacher: Variables, student: Variables, moves: Int[Array, ""], decay: float) -> Variables:
    """Moves the teacher towards the student. At first it is a plain mean, to forget the random start."""
    rate = 1 - jnp.minimum(1 - 1 / jnp.asarray(moves + 1, float), decay)
    return optax.incremental_update(student, teacher, rate)  # type: ignore[return-value]


class WithTeacher(Method):
    """This method keeps and scores a teacher: a moving average of the student's weights and statistics."""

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

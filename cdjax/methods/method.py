"""What the train step asks of a method, and what it hands over."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Integer, PRNGKeyArray

from cdjax.methods.model import Model, Pass, View
from cdjax.methods.parts.diagnostics import Diagnostics
from cdjax.methods.parts.target import ByClass
from cdjax.models.network import Images, Variables
from cdjax.runtime.errors import require


class Batch(NamedTuple):
    """One device's share of a step's pairs, normalised."""

    labeled: View
    label: Integer[Array, "batch height width"]
    """0 is unchanged, and 255 ignored. Change is 1 or, with classes, the class's number."""
    views: dict[str, View]
    """The views of the unlabelled pairs that the method asked for. They are aligned pixel for pixel."""
    valid: Bool[Array, "unlabeled height width"]
    """The pixels of those views that count."""
    hints: dict[str, Integer[Array, "unlabeled height width"]]
    """What the method asked for of those pairs' priors."""


class Clock(NamedTuple):
    step: Int[Array, ""]
    """How many steps came before this one."""
    total: int
    key: PRNGKeyArray
    """Depends on the seed and the step alone, and is the same on every device."""

    def ramp(self, share: float) -> Float[Array, ""]:
        """exp(-5 (1 - t/T)^2), which rises to 1 at T, the given share of the run (Laine and Aila)."""
        if share == 0:
            return jnp.ones(())
        return jnp.exp(-5 * jnp.square(1 - jnp.minimum(self.step / (share * self.total), 1)))


class LossOutput(NamedTuple):
    """A method's loss, with what comes along. Its numbers span the global batch, and agree on all devices."""

    loss: Float[Array, ""]
    logs: dict[str, Float[Array, ""]]
    passes: tuple[Pass, ...]
    """The passes that move BatchNorm's running statistics, in order."""
    insight: Diagnostics | None = None
    state: Any = ()


@dataclasses.dataclass(frozen=True)
class Method:
    """Hyper-parameters, which are its config keys, and pure functions. Its state is any pytree."""

    scored: ClassVar[str] = "student"
    """What `scored_variables` returns, in a word."""
    shares: ClassVar[tuple[str, ...]] = ()
    """The options that go up to 1 only. No number may be negative."""

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if isinstance(value, int | float):
                most, remedy = (1, "0 to 1") if key in self.shares else (math.inf, "0 or more")
                require(0 <= value <= most, f"The method's {key} is {value}. Give {remedy}.")

    @property
    def views(self) -> tuple[str, ...]:
        """The views of unlabelled pairs that it needs, as keys of `cdjax.data.batches.views.VIEWS`."""
        return ()

    @property
    def hints(self) -> tuple[str, ...]:
        """What it needs from `data.priors`: "prior", a label, and "regions", numbered from 1 to 255."""
        return ()

    def initial_heads(self, features: Images, key: PRNGKeyArray) -> Any:
        """Parameters that learn with the student's and are no part of the saved model."""
        return None

    def initial_state(self, student: Variables) -> Any:
        return ()

    def loss(self, student: Model, state: Any, batch: Batch, clock: Clock) -> LossOutput:
        raise NotImplementedError

    def update(self, student: Model, state: Any, batch: Batch, clock: Clock) -> Any:
        """The state once the optimiser has moved the student. With labels alone, the batch has no views."""
        return state

    def calibrated(self, state: Any, threshold: float) -> Any:
        """The state once validation has found the threshold that suits the scored model best."""
        return state

    def scored_variables(self, student: Variables, state: Any) -> Variables:
        """The variables that are validated and saved."""
        return student

    def thresholds(self, state: Any) -> ByClass:
        """The probability from which the scored model's pseudo-label of each class counts in full."""
        return jnp.full(2, 0.5)

"""The teacher, a moving average of the student's parameters and BatchNorm statistics."""

import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from cdjax.models.network import Variables


def ema_update(teacher: Variables, student: Variables, moves: Int[Array, ""], decay: float) -> Variables:
    """The teacher's next move. At first it is a plain mean, so that the random start is soon forgotten."""
    rate = 1 - jnp.minimum(1 - 1 / (moves + 1), decay)
    return optax.incremental_update(student, teacher, rate)  # type: ignore[return-value]

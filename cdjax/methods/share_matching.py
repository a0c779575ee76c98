"""Makes pseudo-labels that hold about as much change as the labels do. The recipe is our own."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cdjax.methods.method import Batch, Clock, LossOutput, WithTeacher
from cdjax.methods.model import Model
from cdjax.methods.parts.target import ByClass, Map, Target
from cdjax.methods.parts.thresholds import reaches
from cdjax.methods.self_training import mixed_pass
from cdjax.models.network import Variables
from cdjax.runtime import require
from cdjax.runtime.collectives import global_sum

_LEVELS = (1 / (1 + np.exp(np.linspace(-8, 8, 129)))).astype(np.float32)
"""These probabilities fall in even steps of the logit."""
_EVERY_FOURTH = np.s_[:, ::4, ::4]


class Counts(NamedTuple):
    """These are running counts of labelled and unlabelled pixels."""

    changed: Float[Array, ""]
    labeled: Float[Array, ""]
    above: Float[Array, "levels"]
    """The pixels whose P(change) was above each level. Old batches fade as they do in the teacher."""
    unlabeled: Float[Array, ""]

    def updated(self, batch: Batch, change: Map, decay: float) -> "Counts":
        change, valid = change[_EVERY_FOURTH], batch.valid[_EVERY_FOURTH]
        above = ((change[..., None] > _LEVELS) & valid[..., None]).sum((0, 1, 2))
        truth = Target.from_label(batch.labeled, batch.label)
        new = global_sum(Counts(truth.changed.sum(), truth.valid.sum(), above, valid.sum()))
        decays = 1, 1, decay, decay
        return Counts(*(kept * old + added for kept, old, added in zip(decays, self, new, strict=True)))

    def level(self, multiple: float) -> Float[Array, ""]:
        """Returns the P(change) above which lies that multiple of the labels' share of change."""
        share = multiple * self.changed / jnp.maximum(self.labeled, 1)
        return jnp.interp(share, self.above / jnp.maximum(self.unlabeled, 1), _LEVELS)


class MatchingState(NamedTuple):
    teacher: Variables
    counts: Counts


@dataclasses.dataclass(frozen=True)
class ShareMatching(WithTeacher):
    """The teacher ranks pixels: the top ones are changed, the next unknown, and the rest unchanged.

    The student learns that on a mild view, turned, and with a box from a labelled pair pasted in.
    """

    decay: float = 0.97
    weight: float = 1.0
    """The weight of the loss on unlabelled pairs."""
    start_share: float = 0.3
    """The unlabelled loss starts after this share of the run."""
    ramp_share: float = 0.1
    """The share of the run over which the unlabelled loss rises to its full weight."""
    sure_change: float = 0.65
    """The top pixels count as changed, up to this multiple of the labels' share of change."""
    possible_change: float = 1.1
    """Pixels that rank below this multiple of the labels' share of change count as unchanged."""
    cutmix_chance: float = 1.0
    """The chance that a box of a labelled pair is pasted into an unlabelled one."""

    views = ("weak", "mild")
    teacher_field = "teacher"
    shares = ("decay", "start_share", "ramp_share", "cutmix_chance")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.sure_change <= self.possible_change, "sure_change is above possible_change. Lower it.")

    def initial_state(self, student: Variables) -> MatchingState:
        zero = jnp.float32(0)
        return MatchingState(student, Counts(zero, zero, jnp.zeros(len(_LEVELS)), zero))

    def loss(self, student: Model, state: MatchingState, batch: Batch, clock: Clock) -> LossOutput:
        change = Model(student.network, state.teacher).predict(batch.views["weak"]).probability
        state = state._replace(counts=state.counts.updated(batch, change, self.decay))
        trusted = reaches(change, self.thresholds(state))
        pseudo = Target(batch.views["weak"], change > 0.5, trusted.astype(jnp.float32), batch.valid)

        logs, both, diagnostics = mixed_pass(student, batch, pseudo, "mild", clock.key, self.cutmix_chance)
        since_start = clock.step - self.start_share * clock.total
        ramp = jnp.clip(since_start / max(self.ramp_share * clock.total, 1), 0, 1)
        loss = logs["supervised"] + self.weight * ramp * logs["consistency"]
        return LossOutput(loss, logs, (both,), diagnostics, state)

    def thresholds(self, state: MatchingState) -> ByClass:
        """Returns at least 0.5 for each class, since people tend to label where change is commonest."""
        levels = 1 - state.counts.level(self.possible_change), state.counts.level(self.sure_change)
        return jnp.maximum(jnp.stack(levels), 0.5)

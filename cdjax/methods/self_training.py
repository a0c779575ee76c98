"""Implements self-training with the threshold that validation finds best. The recipe is our own."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Float, PRNGKeyArray

from cdjax.methods.method import Batch, Clock, LossOutput, WithTeacher
from cdjax.methods.model import Model, Pass
from cdjax.methods.parts.target import ByClass, Diagnostics, Target, cutmix_box
from cdjax.models.network import Variables
from cdjax.runtime import require


class Teacher(NamedTuple):
    variables: Variables
    threshold: Float[Array | np.ndarray, ""]


@dataclasses.dataclass(frozen=True)
class SelfTraining(WithTeacher):
    """The teacher labels each pixel whose logit lies at least `margin` from that of its threshold.

    The student learns them on a tinted view, turned, and with a box from a labelled pair pasted in.
    """

    decay: float = 0.99
    weight: float = 1.0
    """The weight of the loss on unlabelled pairs."""
    margin: float = 1.0
    """Pixels whose logit lies this near to that of the teacher's threshold are not learnt."""
    lowest_threshold: float = 0.1
    """The teacher's threshold is val's best, but no lower than this."""
    highest_threshold: float = 0.5
    """The teacher's threshold is val's best, but no higher than this. It starts here."""
    cutmix_chance: float = 0.5
    """The chance that a box of a labelled pair is pasted into an unlabelled one."""

    views = ("weak", "tinted")
    teacher_field = "variables"
    shares = ("decay", "cutmix_chance")

    def __post_init__(self) -> None:
        super().__post_init__()
        are_sorted = 0 < self.lowest_threshold <= self.highest_threshold < 1
        require(are_sorted, "lowest_threshold and highest_threshold must lie between 0 and 1, in that order.")

    def initial_state(self, student: Variables) -> Teacher:
        return Teacher(student, np.array(self.highest_threshold, np.float32))

    def loss(self, student: Model, state: Teacher, batch: Batch, clock: Clock) -> LossOutput:
        logits = Model(student.network, state.variables).predict(batch.views["weak"]).logits
        excess = logits[..., 1] - logits[..., 0] - logit(state.threshold)
        trusted = (jnp.abs(excess) >= self.margin).astype(jnp.float32)
        pseudo = Target(batch.views["weak"], excess > 0, trusted, batch.valid)

        logs, both, diagnostics = mixed_pass(student, batch, pseudo, "tinted", clock.key, self.cutmix_chance)
        loss = logs["supervised"] + self.weight * logs["consistency"]
        return LossOutput(loss, logs, (both,), diagnostics, state)

    def calibrated(self, state: Teacher, threshold: float) -> Teacher:
        kept = np.clip(threshold, self.lowest_threshold, self.highest_threshold)
        return state._replace(threshold=np.array(kept, np.float32))

    def thresholds(self, state: Teacher) -> ByClass:
        # The margin multiplies the odds. In this form validation needs no compiled program for it.
        chances: Any = np.array([1, 0], np.float32) + np.array([-1, 1], np.float32) * state.threshold
        return 1 / (1 + (1 / chances - 1) * math.exp(-self.margin))


def mixed_pass(
    student: Model, batch: Batch, pseudo: Target, view: str, key: PRNGKeyArray, cutmix_chance: float
) -> tuple[dict[str, Array], Pass, Diagnostics]:
    """Turns that view, pastes in boxes of labelled pairs, and returns the losses of one pass over both."""
    turn_key, donor_key, box_key = jax.random.split(key, 3)
    donor = Target.from_label(batch.labeled, batch.label).repeated(len(batch.valid)).turned(donor_key)
    pasted = cutmix_box(box_key, batch.valid.shape, cutmix_chance)
    taught = pseudo._replace(view=batch.views[view]).turned(turn_key).paste(donor, pasted)
    both = student.train_as_one(batch.labeled, taught.view)  # Each half alone is too small for BatchNorm.
    labeled, mixed = both.output.split(len(batch.label), len(batch.valid))
    supervised = student.supervised_loss(labeled, batch.label)
    logs = {"supervised": supervised, "consistency": taught.cross_entropy(mixed) + taught.dice(mixed)}
    return logs, both, Diagnostics(pseudo, taught, pasted)

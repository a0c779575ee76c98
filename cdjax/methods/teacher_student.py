"""Implements one teacher-student method, with a switch for each of the thesis's parts, to combine or ablate.

With every switch off it is FixMatch with a teacher. The thesis's formulas were not to be had, so those
under `parts/` are our own reading.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cdjax.methods.losses import masked_mean
from cdjax.methods.method import Batch, Clock, LossOutput, WithTeacher, ema_update
from cdjax.methods.model import Model
from cdjax.methods.parts import difficulty
from cdjax.methods.parts.target import ByClass, Diagnostics, Map, Mask, Target, choose, cutmix_box, snap
from cdjax.methods.parts.thresholds import Statistics, fairness, gaussian_weight, reaches
from cdjax.models.network import Variables
from cdjax.runtime import require
from cdjax.runtime.collectives import global_mean, take_examples

_LONGEST_MEMORY = 1000
"""A memory of this many steps is FreeMatch's momentum of 0.999."""


class TeacherState(NamedTuple):
    teacher: Variables
    moves: Int[Array, ""]
    statistics: Statistics
    uncertainty: Float[Array, ""]
    """The teacher's mean uncertainty on the latest batch."""


@dataclasses.dataclass(frozen=True)
class TeacherStudent(WithTeacher):
    """The teacher labels the weak view, and the student learns those labels on a strong, mixed one."""

    decay: float = 0.996
    weight: float = 1.0
    """The weight of the loss on unlabelled pairs."""
    ramp_share: float = 0.1
    """The share of the run over which the unlabelled loss rises to its full weight."""
    confidence: float = 0.95
    """The probability from which a pseudo-label counts."""

    # How pixels are weighted.
    self_adaptive_threshold: bool = False
    """Each class's threshold is the teacher's mean confidence in it."""
    gaussian_weights: bool = False
    """Below the threshold, a pixel's weight falls as a Gaussian instead of to 0."""
    fairness_weight: float = 0.0
    """The weight of FreeMatch's penalty on predictions that favour one class."""
    per_class_statistics: bool = True
    """Keeps the teacher's mean confidence for each class, and not one for all."""
    threshold_floor: float = 0.6
    """The lowest that an adaptive threshold may go."""
    memory_share: float = 0.02
    """The share of the run that the confidence statistics remember."""
    snapping: bool = False
    """Gives the teacher's labels the outlines of the regions of `cdjax priors`."""
    fill_share: float = 0.5
    """A region has changed throughout if the teacher marks more than this share of it."""
    erase_share: float = 0.5
    """A region is unchanged throughout if the teacher marks at most this share of it."""

    # How views are made and mixed.
    adaptive_operations: bool = False
    """The easier half of the batch gets harsh operations, and the rest mild ones."""
    adaptive_strength: bool = False
    """Blends the strong view with the weak one by how easy the pair is."""
    adaptive_cutmix: bool = False
    """Pastes a box from a hard pair into each easy one."""
    fusion: bool = False
    """Replaces each pair's most uncertain box, from a labelled or a more certain pair."""
    fusion_side: float = 0.5
    """The side of the box that `fusion` replaces, as a share of the crop's."""

    # When the teacher moves.
    adaptive_ema: bool = False
    """Moves the teacher only when the student is no less certain, or by chance."""
    worse_student_chance: float = 0.1
    """The chance that a less certain student still moves the teacher. It falls to 0."""

    # The uncertainty that `fusion` and `adaptive_ema` go by.
    class_rebalancing: bool = True
    """In the uncertainty, weights each class's entropy by the other's share of the labels."""
    confusion_amplification: bool = True
    """Raises the uncertainty where the two classes' probabilities are close."""

    teacher_field = "teacher"
    shares = (
        *("decay", "ramp_share", "confidence", "threshold_floor", "memory_share"),
        *("fill_share", "erase_share", "fusion_side", "worse_student_chance"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        cause = f"The method's erase_share is {self.erase_share}."
        require(self.erase_share <= self.fill_share, f"{cause} Give at most its fill_share.")

    @property
    def views(self) -> tuple[str, ...]:
        return ("weak", "mild", "harsh") if self.adaptive_operations else ("weak", "strong")

    @property
    def hints(self) -> tuple[str, ...]:
        return ("regions",) if self.snapping else ()

    def initial_state(self, student: Variables) -> TeacherState:
        return TeacherState(student, jnp.int32(0), Statistics.initial(), jnp.float32(0))

    def loss(self, student: Model, state: TeacherState, batch: Batch, clock: Clock) -> LossOutput:
        cutmix_key, fusion_key, _ = jax.random.split(clock.key, 3)
        change = Model(student.network, state.teacher).predict(batch.views["weak"]).probability
        doubt = self._uncertainty(change, batch)
        memory = min(max(self.memory_share * clock.total, 1), _LONGEST_MEMORY)
        statistics = state.statistics.updated(change, batch.valid, 1 - 1 / memory, self.per_class_statistics)
        state = state._replace(statistics=statistics, uncertainty=masked_mean(doubt, batch.valid))
        pseudo = Target(batch.views["weak"], change > 0.5, self._weights(change, state), batch.valid)
        if self.snapping:
            pseudo = snap(pseudo, batch.hints["regions"], self.fill_share, self.erase_share)

        taught, pasted, logs = self._augment(student, pseudo, change, batch, cutmix_key)
        if self.fusion:
            truth = Target.from_label(batch.labeled, batch.label)
            taught, box = difficulty.fuse(taught, truth, doubt, self.fusion_side, fusion_key)
            pasted |= box
        labeled, strong = student.train(batch.labeled, taught.view)

        logs["supervised"] = student.supervised_loss(labeled.output, batch.label)
        logs["consistency"] = unsupervised = taught.cross_entropy(strong.output)
        if self.fairness_weight:
            kept = (taught.weight == 1) & taught.valid
            logs["fairness"] = self.fairness_weight * fairness(statistics, strong.output.probability, kept)
            unsupervised += logs["fairness"]
        loss = logs["supervised"] + self.weight * clock.ramp(self.ramp_share) * unsupervised
        logs |= {"uncertainty": state.uncertainty, "teacher_moved": (state.moves + 1) / (clock.step + 1)}
        return LossOutput(loss, logs, (labeled, strong), Diagnostics(pseudo, taught, pasted, doubt), state)

    def update(self, student: Model, state: TeacherState, batch: Batch, clock: Clock) -> TeacherState:
        teacher = ema_update(state.teacher, student.variables, state.moves, self.decay)
        moved = state._replace(teacher=teacher, moves=state.moves + 1)
        if not (self.adaptive_ema and batch.views):
            return moved
        doubt = self._uncertainty(student.predict(batch.views["weak"]).probability, batch)
        draw = jax.random.uniform(jax.random.split(clock.key, 3)[2])
        lucky = draw < self.worse_student_chance * (1 - clock.step / clock.total)
        return choose((masked_mean(doubt, batch.valid) <= state.uncertainty) | lucky, moved, state)

    def thresholds(self, state: TeacherState) -> ByClass:
        if self.self_adaptive_threshold:
            return jnp.maximum(state.statistics.thresholds(self.per_class_statistics), self.threshold_floor)
        return jnp.asarray(state.statistics.mean) if self.gaussian_weights else jnp.full(2, self.confidence)

    def _weights(self, change: Map, state: TeacherState) -> Map:
        if self.gaussian_weights:
            return gaussian_weight(change, self.thresholds(state), state.statistics.variance)
        return reaches(change, self.thresholds(state)).astype(jnp.float32)

    def _uncertainty(self, change: Map, batch: Batch) -> Map:
        truth = Target.from_label(batch.labeled, batch.label)
        share = masked_mean(truth.changed, truth.valid) if self.class_rebalancing else 0.5
        return difficulty.uncertainty(change, share, self.confusion_amplification)

    def _augment(
        self, student: Model, pseudo: Target, change: Map, batch: Batch, key: PRNGKeyArray
    ) -> tuple[Target, Mask, dict[str, Array]]:
        """Returns the strong view's target, the mask of what was pasted into it, and what to log."""
        pasted = jnp.zeros_like(batch.valid)
        if not (self.adaptive_operations or self.adaptive_strength or self.adaptive_cutmix):
            return pseudo._replace(view=batch.views["strong"]), pasted, {}

        own = student.frozen().predict(pseudo.view).probability
        ease = difficulty.easiness(own, change, batch.valid, self.confidence)
        easy, opposite = difficulty.match(ease)
        if self.adaptive_operations:
            view = choose(easy, batch.views["harsh"], batch.views["mild"])
        else:
            view = batch.views["strong"]
        if self.adaptive_strength:
            view = difficulty.blend(pseudo.view, view, ease)
        taught = pseudo._replace(view=view)
        if self.adaptive_cutmix:
            pasted = cutmix_box(key, pasted.shape) & easy[:, None, None]
            taught = taught.paste(take_examples(taught, opposite), pasted)
        return taught, pasted, {"easiness": global_mean(ease.mean())}


@dataclasses.dataclass(frozen=True)
class AdaSemiCD(TeacherStudent):
    """Replaces each pair's most uncertain box, and moves the teacher when the student is no less certain."""

    fusion: bool = True
    adaptive_ema: bool = True


@dataclasses.dataclass(frozen=True)
class AdaptiveThreshold(TeacherStudent):
    """Uses soft thresholds that follow the teacher's confidence in each class, and a fairness penalty."""

    self_adaptive_threshold: bool = True
    gaussian_weights: bool = True
    fairness_weight: float = 0.01


@dataclasses.dataclass(frozen=True)
class AdaptiveAugmentation(TeacherStudent):
    """Augments each pair more strongly the easier it is."""

    adaptive_operations: bool = True
    adaptive_strength: bool = True
    adaptive_cutmix: bool = True


@dataclasses.dataclass(frozen=True)
class RegionSnapping(TeacherStudent):
    """Snaps the teacher's pseudo-labels to the regions of `cdjax priors`."""

    snapping: bool = True

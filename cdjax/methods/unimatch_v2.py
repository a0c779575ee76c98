"""Follows Yang et al., "UniMatch V2: Pushing the Limit of Semi-Supervised Semantic Segmentation" (2025)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from cdjax.methods.method import Batch, Clock, LossOutput, Method, ema_update
from cdjax.methods.model import Model
from cdjax.methods.parts.target import ByClass, Diagnostics, Target, cutmix_box
from cdjax.models.network import Images, Perturb, Variables
from cdjax.runtime.collectives import device_count, example_indices, example_uniform, take_examples


@dataclasses.dataclass(frozen=True)
class UniMatchV2(Method):
    """UniMatch V2 teaches confident predictions to two strong views, which see complementary channels.

    loss = (supervised + (strong 1 + strong 2) / 2) / 2
    """

    confidence: float = 0.95
    """The probability from which a pseudo-label counts."""
    cutmix_chance: float = 0.5
    """The chance that a box of another pair is pasted into an unlabelled one."""
    averaged: bool = False
    """Whether the student's moving average is validated and saved instead. It labels nothing."""
    decay: float = 0.996
    """The share of itself that the moving average keeps at each step."""

    views = ("weak", "jittered", "jittered_again")
    shares = ("confidence", "cutmix_chance", "decay")

    @property
    def scored(self) -> str:  # type: ignore[override]
        return "average" if self.averaged else "student"

    def initial_state(self, student: Variables) -> Any:
        return student if self.averaged else ()

    def loss(self, student: Model, state: Any, batch: Batch, clock: Clock) -> LossOutput:
        dropout_key, *box_keys = jax.random.split(clock.key, 3)
        count, view = len(batch.valid), batch.views["weak"]
        (weak,) = student.frozen().train(view)
        pseudo = Target.from_confident(view, weak.output.probability, batch.valid, self.confidence)

        mirrored = count * device_count() - 1 - example_indices(count)
        boxes = [cutmix_box(key, batch.valid.shape, self.cutmix_chance) for key in box_keys]
        unmixed = [pseudo._replace(view=batch.views[name]) for name in ("jittered", "jittered_again")]
        first, second = (
            each.paste(take_examples(each, mirrored), box) for each, box in zip(unmixed, boxes, strict=True)
        )

        (labeled,) = student.train(batch.labeled)
        perturb = complementary_dropout(dropout_key, count)
        strong = student.train_as_one(first.view, second.view, perturb=perturb)
        of_first, of_second = strong.output.split(count, count)

        supervised = student.supervised_loss(labeled.output, batch.label)
        views = (first.cross_entropy(of_first) + second.cross_entropy(of_second)) / 2
        logs = {"supervised": supervised, "strong_views": views}
        loss = (supervised + views) / 2
        return LossOutput(loss, logs, (labeled, strong), Diagnostics(pseudo, first, boxes[0]), state)

    def update(self, student: Model, state: Any, batch: Batch, clock: Clock) -> Any:
        return ema_update(state, student.variables, clock.step, self.decay) if self.averaged else state

    def scored_variables(self, student: Variables, state: Any) -> Variables:
        return state if self.averaged else student

    def thresholds(self, state: Any) -> ByClass:
        return jnp.full(2, self.confidence)


def complementary_dropout(key: PRNGKeyArray, count: int) -> Perturb:
    """Doubles each channel in one of two views, and zeroes it in the other. Each view has `count` pairs.

    Half of the global batch's pairs are exempt. Levels of one width share their mask.
    """
    exempt_key, mask_key = jax.random.split(key)
    total = count * device_count()
    exempt = jax.random.permutation(exempt_key, total)[example_indices(count)] < total // 2

    def perturb(features: Images) -> Images:
        halved = 2 * (example_uniform(mask_key, count, features.shape[-1]) < 0.5)
        mask = jnp.where(exempt[:, None], 1, halved)
        return features * jnp.concatenate([mask, 2 - mask])[:, None, None].astype(features.dtype)

    return perturb

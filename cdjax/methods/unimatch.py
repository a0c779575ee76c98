"""Follows Yang et al., "Revisiting Weak-to-Strong Consistency in Semi-Supervised Semantic Segmentation"."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from cdjax.methods.method import Batch, Clock, LossOutput, Method
from cdjax.methods.model import Model
from cdjax.methods.parts.perturbations import channel_dropout
from cdjax.methods.parts.target import ByClass, Diagnostics, Target, cutmix_box
from cdjax.models.network import Images, Perturb
from cdjax.runtime.collectives import example_keys, next_examples


@dataclasses.dataclass(frozen=True)
class UniMatch(Method):
    """UniMatch teaches the weak view's confident predictions to two strong views and a feature dropout.

    loss = (supervised + strong_weight x (strong 1 + strong 2) + dropout_weight x dropout) / 2
    """

    confidence: float = 0.95
    """The probability from which a pseudo-label counts."""
    strong_weight: float = 0.25
    """The weight of the loss on each of the two strong views."""
    dropout_weight: float = 0.5
    """The weight of the loss on the weak view under channel dropout."""
    cutmix_chance: float = 0.5
    """The chance that a box is pasted into an unlabelled pair."""
    redraws: bool = False
    """Cuts that box from another crop of the same pair, as the authors do, and not from the next pair."""

    views = ("weak", "jittered", "jittered_again")
    shares = ("confidence", "cutmix_chance")

    def loss(self, student: Model, state: Any, batch: Batch, clock: Clock) -> LossOutput:
        dropout_key, *box_keys = jax.random.split(clock.key, 3)
        counts = len(batch.label), len(batch.valid)

        # As in the authors' code, the labelled and weak pairs share their BatchNorm statistics.
        perturb = _with_dropout(dropout_key, counts)
        plain = student.train_as_one(batch.labeled, batch.views["weak"], perturb=perturb)
        labeled, weak, _, dropped = plain.output.split(*counts, *counts)
        pseudo = Target.from_confident(batch.views["weak"], weak.probability, batch.valid, self.confidence)

        boxes = [cutmix_box(key, batch.valid.shape, self.cutmix_chance) for key in box_keys]
        unmixed = [pseudo._replace(view=batch.views[name]) for name in self.views[1:]]
        if again := batch.redrawn:  # The authors label these with the running statistics.
            change = student.frozen().predict(again.views["weak"]).probability
            labels = Target.from_confident(again.views["weak"], change, again.valid, self.confidence)
            donors = [labels._replace(view=again.views[name]) for name in self.views[1:]]
        else:
            donors = list(map(next_examples, unmixed))
        first, second = map(Target.paste, unmixed, donors, boxes)
        strong = student.train_as_one(first.view, second.view)
        of_first, of_second = strong.output.split(counts[1], counts[1])

        supervised = student.supervised_loss(labeled, batch.label)
        views = first.cross_entropy(of_first) + second.cross_entropy(of_second)
        dropout = pseudo.cross_entropy(dropped)
        loss = (supervised + self.strong_weight * views + self.dropout_weight * dropout) / 2
        logs = {"supervised": supervised, "strong_views": views / 2, "feature_dropout": dropout}
        return LossOutput(loss, logs, (plain, strong), Diagnostics(pseudo, first, boxes[0]))

    def thresholds(self, state: Any) -> ByClass:
        return jnp.full(2, self.confidence)


def _with_dropout(key: PRNGKeyArray, counts: tuple[int, int]) -> Perturb:
    """Appends to the batch a copy that lacks half of the channels, drawn anew at each level."""
    levels = itertools.count()

    def perturb(features: Images) -> Images:
        groups = jax.random.split(jax.random.fold_in(key, next(levels)))
        keys = jnp.concatenate([example_keys(*group) for group in zip(groups, counts, strict=True)])
        return jnp.concatenate([features, channel_dropout(features, keys)], axis=-4)

    return perturb

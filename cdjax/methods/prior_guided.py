"""Implements the thesis's single model guided by a foundation model, as we read its headings."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from cdjax.imagery.labels.values import IGNORED
from cdjax.methods.fixmatch import FixMatch
from cdjax.methods.losses import feature_alignment, source_alignment
from cdjax.methods.method import Batch, Clock, LossOutput
from cdjax.methods.model import Model
from cdjax.methods.parts.target import Diagnostics, Target, cutmix_box
from cdjax.models.layers import Conv, precise
from cdjax.models.network import Images, Output
from cdjax.models.ops import resize
from cdjax.runtime.collectives import next_examples

_HEAD = Conv(2, use_bias=True)


@dataclasses.dataclass(frozen=True)
class PriorGuided(FixMatch):
    """This is FixMatch with CutMix, and a second head that learns the priors.

    The priors' errors therefore reach only the features, and not the classifier.
    """

    cutmix_chance: float = 0.5
    """The chance that a box of another pair is pasted into an unlabelled one."""
    prior_weight: float = 0.1
    """The weight of learning the priors at the start. It falls to 0 in a straight line."""
    feature_weight: float = 0.0
    """The weight of FPA's feature alignment among the unlabelled pairs."""
    source_weight: float = 0.0
    """The weight of aligning their features with the labelled pairs' classes and the priors'."""

    shares = ("confidence", "cutmix_chance")

    @property
    def hints(self) -> tuple[str, ...]:
        return ("prior",) if self.prior_weight or self.source_weight else ()

    def initial_heads(self, features: Images, key: PRNGKeyArray) -> Any:
        return _HEAD.init(key, features)

    def loss(self, student: Model, state: Any, batch: Batch, clock: Clock) -> LossOutput:
        box = cutmix_box(clock.key, batch.valid.shape, self.cutmix_chance)

        def strong_and_mixed(target: Target) -> Target:
            target = target._replace(view=batch.views["strong"])
            return target.paste(next_examples(target), box)

        weak, pseudo = self.label_weak_view(student, batch)
        taught = strong_and_mixed(pseudo)
        labeled, strong = student.train(batch.labeled, taught.view)
        features, grid = strong.output.features, strong.output.features.shape[1:3]

        logs = {
            "supervised": student.supervised_loss(labeled.output, batch.label),
            "consistency": taught.cross_entropy(strong.output),
        }
        loss = logs["supervised"] + self.weight * logs["consistency"]
        if self.hints:
            hinted = jnp.where(batch.valid, batch.hints["prior"], IGNORED)
            prior = strong_and_mixed(Target.from_label(pseudo.view, hinted))
            logits: Any = _HEAD.apply(student.heads, precise(features))
            logs["guidance"] = prior.cross_entropy(Output(resize.bilinear(logits, box.shape[1:]), features))
            loss += self.prior_weight * (1 - clock.step / clock.total) * logs["guidance"]
        if self.feature_weight:
            logs["feature_alignment"] = feature_alignment(features, taught.members(grid))
            loss += self.feature_weight * logs["feature_alignment"]
        if self.source_weight:
            truth = Target.from_label(batch.labeled, batch.label)
            each = [
                source_alignment(features, taught.members(grid), anchors, target.members(grid))
                for anchors, target in ((labeled.output.features, truth), (features, prior))
            ]
            logs["source_alignment"] = jnp.mean(jnp.stack(each))
            loss += self.source_weight * logs["source_alignment"]
        return LossOutput(loss, logs, (labeled, weak, strong), Diagnostics(pseudo, taught, box))

"""Implements Zhang, Huang and Li, "Semisupervised Change Detection With Feature-Prediction Alignment"."""

import dataclasses
from typing import Any

from cdjax.methods.fixmatch import FixMatch
from cdjax.methods.losses import feature_alignment
from cdjax.methods.method import Batch, Clock, LossOutput
from cdjax.methods.model import Model


@dataclasses.dataclass(frozen=True)
class FPA(FixMatch):
    """FPA (2023) adds feature alignment to FixMatch, whose consistency is the paper's prediction alignment.

    Where the weak view's prediction is confident, the strong view's features must resemble those of that
    class in the batch's other pairs.
    """

    feature_weight: float = 1.0
    """The weight of the loss that aligns each class's features across the batch."""

    def loss(self, student: Model, state: Any, batch: Batch, clock: Clock) -> LossOutput:
        fixmatch = super().loss(student, state, batch, clock)
        assert fixmatch.diagnostics
        pseudo, (_, _, strong) = fixmatch.diagnostics.pseudo, fixmatch.passes

        features = strong.output.features
        alignment = feature_alignment(features, pseudo.members(features.shape[1:3]))

        loss = fixmatch.loss + self.feature_weight * alignment
        return fixmatch._replace(loss=loss, logs=fixmatch.logs | {"feature_alignment": alignment})

"""FPA: Zhang, Huang and Li, "Semisupervised Change Detection With Feature-Prediction Alignment" (2023)."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp

from cdjax.errors import require
from cdjax.losses.alignment import feature_alignment
from cdjax.losses.pixel import masked_mean, pixel_cross_entropy
from cdjax.methods.method import Batch, Clock, Lesson, Method
from cdjax.methods.model import Model
from cdjax.ops import resize


@dataclasses.dataclass(frozen=True)
class FPA(Method):
    """Supervised loss + prediction alignment + feature alignment.

    Where the weak view's prediction is confident, the strong view must predict the same, and its
    features there must resemble those of that class in the batch's other pairs.
    """

    confidence: float = 0.95
    prediction_weight: float = 1.0
    feature_weight: float = 1.0

    views: ClassVar = ("weak", "strong")

    def __post_init__(self) -> None:
        require(0 <= self.confidence <= 1, f"method.fpa.confidence is {self.confidence}. Give 0 to 1.")

    def loss(self, student: Model, state: Any, batch: Batch, clock: Clock) -> Lesson:
        (weak,) = student.frozen().train(batch.views["weak"])
        labeled, strong = student.train(batch.labeled, batch.views["strong"])

        change = weak.output.probability
        pseudo_label = change > 0.5
        sure_of = (jnp.stack([1 - change, change], axis=-1) >= self.confidence) & batch.valid[..., None]
        confident = sure_of.any(-1)

        supervised = student.supervised_loss(labeled.output, batch.label)
        # Doubtful pixels count as zeros in this mean, as in the authors' code.
        prediction = masked_mean(
            pixel_cross_entropy(strong.output.logits, pseudo_label) * confident, batch.valid
        )
        features = strong.output.features
        feature = feature_alignment(features, resize.nearest(sure_of, features.shape[1:3]))

        loss = supervised + self.prediction_weight * prediction + self.feature_weight * feature
        logs = {
            "supervised": supervised,
            "prediction_alignment": prediction,
            "feature_alignment": feature,
            "confident_share": masked_mean(confident, batch.valid),
        }
        return Lesson(loss, logs, (labeled, weak, strong))

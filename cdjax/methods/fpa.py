"""FPA: Zhang, Huang and Li, "Semisupervised Change Detection With Feature-Prediction Alignment" (2023)."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from cdjax.losses.alignment import feature_alignment
from cdjax.methods.method import Batch, Clock, Lesson, Method
from cdjax.methods.model import Model
from cdjax.methods.parts.insight import Insight
from cdjax.methods.parts.target import ByClass, Target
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

    views = ("weak", "strong")
    shares = ("confidence",)

    def loss(self, student: Model, state: Any, batch: Batch, clock: Clock) -> Lesson:
        (weak,) = student.frozen().train(batch.views["weak"])
        pseudo = Target.from_confident(
            batch.views["weak"], weak.output.probability, batch.valid, self.confidence
        )
        taught = pseudo._replace(view=batch.views["strong"])
        labeled, strong = student.train(batch.labeled, taught.view)

        supervised = student.supervised_loss(labeled.output, batch.label)
        prediction = taught.cross_entropy(strong.output)
        confident = (pseudo.weight > 0) & batch.valid
        members = jnp.stack([confident & ~pseudo.changed, confident & pseudo.changed], axis=-1)
        features = strong.output.features
        feature = feature_alignment(features, resize.nearest(members, features.shape[1:3]))

        loss = supervised + self.prediction_weight * prediction + self.feature_weight * feature
        logs = {"supervised": supervised, "prediction_alignment": prediction, "feature_alignment": feature}
        return Lesson(loss, logs, (labeled, weak, strong), Insight(pseudo, taught))

    def thresholds(self, state: Any) -> ByClass:
        return jnp.full(2, self.confidence)

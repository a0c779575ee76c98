"""Implements the baseline, which learns from labelled pairs alone."""

import dataclasses
from typing import Any

from cdjax.methods.method import Batch, Clock, LossOutput, Method
from cdjax.methods.model import Model


@dataclasses.dataclass(frozen=True)
class Supervised(Method):
    def loss(self, student: Model, state: Any, batch: Batch, clock: Clock) -> LossOutput:
        (labeled,) = student.train(batch.labeled)
        return LossOutput(student.supervised_loss(labeled.output, batch.label), {}, (labeled,), state=state)

"""Pictures a few unlabelled pairs as the method treats them at the end of a run, for the report."""

import operator

import jax
import numpy as np

from cdjax.methods.parts.diagnostics import Diagnostics
from cdjax.methods.parts.target import Target
from cdjax.runtime import devices, progress
from cdjax.training.pictures import PseudoLabelExample
from cdjax.training.plan import Plan
from cdjax.training.step import State

_SHOWN = 4


def pseudo_label_examples(plan: Plan, replicated: State) -> list[PseudoLabelExample]:
    if not plan.settings.method.views or plan.labels_alone == plan.learner.steps:
        return []
    with progress.waiting("Picturing pseudo-labels"):
        batch = devices.split(plan.batches()[plan.learner.steps])
        shown = jax.tree.map(devices.gather, devices.launch(plan.learner.insight)(replicated, batch))
    if shown is None:  # A user's method need not make pseudo-labels.
        return []
    most_changed = np.argsort(-shown.pseudo.changed.sum((1, 2)), kind="stable")[:_SHOWN]
    return [_example(plan, jax.tree.map(operator.itemgetter(index), shown)) for index in most_changed]


def _example(plan: Plan, pair: Diagnostics) -> PseudoLabelExample:
    bands = plan.dataset.bands

    def dates(target: Target) -> list[np.ndarray]:
        images = (np.asarray(date) * bands.std + bands.mean for date in target.view)
        if bands.dtype == "uint8":
            return [bands.picture(image.round().clip(0, 255).astype(np.uint8)) for image in images]
        return [bands.picture(image) for image in images]

    taught, pasted, uncertainty = jax.tree.map(np.asarray, (pair.taught, pair.pasted, pair.uncertainty))
    weight = taught.weight * taught.valid
    return PseudoLabelExample(dates(pair.pseudo), dates(taught), taught.changed, weight, pasted, uncertainty)

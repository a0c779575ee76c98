"""Statistics for the new BatchNorm layers of a run that keeps all of them fixed."""

import jax
import numpy as np
from flax import traverse_util

from cdjax.data.batches import pipeline
from cdjax.methods.model import Model, View
from cdjax.models import execution
from cdjax.models.network import Variables
from cdjax.training.plan import Plan

_CROPS = 16


def with_first_statistics(plan: Plan, variables: Variables, learnt: Variables) -> Variables:
    """Those that `learnt` lacks are measured on labelled crops, so each new layer starts at unit variance."""
    learner, statistics = plan.learner, variables.get("batch_stats", {})
    is_complete = statistics.keys() <= learnt.get("batch_stats", {}).keys()
    if learner.execution.fixed_statistics != "all" or is_complete:
        return variables
    crops = pipeline.batches(plan.examples, _CROPS, 1, plan.settings.seed, labels_alone=1)[0]["labeled"]

    @jax.jit
    def moments(variables: Variables, *dates: jax.Array) -> Variables:
        with execution.fixed_statistics("backbone"):
            return (
                Model(learner.network, variables).train(View(*map(learner.normalization, dates)))[0].moments
            )

    measured = {
        path: np.concatenate([np.reshape(call, (-1, call.shape[-1])) for call in calls]).mean(0)
        for path, calls in traverse_util.flatten_dict(
            jax.device_get(moments(variables, crops["before"], crops["after"]))
        ).items()
    }
    # A layer that starts at zero shows no variance, and dividing by that would blow up its first updates.
    usable = {
        path: np.where(each > 1e-8, each, 1) if path[-1] == "var" else each for path, each in measured.items()
    }
    flat = traverse_util.flatten_dict(statistics) | usable
    return variables | {"batch_stats": traverse_util.unflatten_dict(flat)}

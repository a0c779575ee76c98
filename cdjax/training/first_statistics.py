"""Measures the statistics of new BatchNorm layers, for a run that keeps all statistics fixed."""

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
    """Adds the statistics that `learnt` lacks, from labelled crops. New layers so start at unit variance."""
    learner, statistics = plan.learner, variables.get("batch_stats", {})
    is_complete = statistics.keys() <= learnt.get("batch_stats", {}).keys()
    if learner.execution.fixed_statistics != "all" or is_complete:
        return variables
    crops = pipeline.batches(plan.examples, _CROPS, 1, plan.settings.seed, labels_alone=1)[0]["labeled"]

    @jax.jit
    def moments(variables: Variables, *dates: jax.Array) -> Variables:
        view = View(*map(learner.normalization, dates))
        with execution.fixed_statistics("backbone"):
            return Model(learner.network, variables).train(view)[0].moments

    flat = traverse_util.flatten_dict(statistics)
    measured = jax.device_get(moments(variables, crops["before"], crops["after"]))
    for path, calls in traverse_util.flatten_dict(measured).items():
        mean = np.concatenate([np.reshape(call, (-1, call.shape[-1])) for call in calls]).mean(0)
        # A layer that starts at zero shows no variance, and dividing by that would blow up its first updates.
        flat[path] = np.where(mean > 1e-8, mean, 1) if path[-1] == "var" else mean
    return variables | {"batch_stats": traverse_util.unflatten_dict(flat)}

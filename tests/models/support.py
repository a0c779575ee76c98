"""Layers with random parameters, and plain NumPy to compare them with."""

import jax
import numpy as np

from cdjax.testing import random_variables


def applied(layer, *arguments, **options):
    """The output, with the variables that gave it."""
    shapes = jax.eval_shape(lambda: layer.init(jax.random.key(0), *arguments, **options))
    variables = random_variables(shapes)
    return jax.jit(lambda: layer.apply(variables, *arguments, **options))(), variables


def linear(params, values):
    return values @ params["kernel"][0, 0] + params.get("bias", 0)


def linear_and_norm(variables, name, values):
    params, running = variables["params"][name], variables["batch_stats"][name]["norm"]
    standard = (linear(params["conv"], values) - running["mean"]) / np.sqrt(running["var"] + 1e-5)
    return standard * params["norm"]["scale"] + params["norm"]["bias"]

"""Layers with random parameters, and plain NumPy to compare them with."""

import jax
import numpy as np

from tests.support import normal


def random_variables(shapes, scale=0.3):
    """Nothing is zero, so that no branch is hidden. Kernels keep their inputs' size."""
    leaves, structure = jax.tree.flatten_with_path(shapes)

    def draw(seed, name, shape):
        values = normal(*shape, seed=seed)
        if name == "kernel":
            return values / np.sqrt(np.prod(shape[:-1]), dtype="f")
        return np.exp(scale * values) if name in ("var", "scale") else scale * values

    return structure.unflatten(
        [draw(seed, path[-1].key, leaf.shape) for seed, (path, leaf) in enumerate(leaves)]
    )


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

"""Offers the contract tests that every method and network passes, to be run on your own too."""

import collections
import dataclasses
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax
from flax.traverse_util import flatten_dict

from cdjax import extend
from cdjax.imagery import IGNORED, Bands
from cdjax.inference.saved import SavedModel, load_model
from cdjax.inference.tiles.predictor import Predictor
from cdjax.methods import METHODS, Method
from cdjax.methods.plugins import load_installed
from cdjax.models import NETWORKS, Network
from cdjax.models.network import Images, Normalization, Perturb, Variables, initialize, variable_shapes
from cdjax.models.ops.lowering import lowering
from cdjax.runtime.collectives import AXIS
from cdjax.training.optimizer import OptimizerSettings
from cdjax.training.step import Execution, Learner, State

__all__ = ["check_method", "check_network"]

BANDS = Bands((1, 2, 3, 4), 4, "uint16", (8000,) * 4, (8000,) * 4, (0,) * 4, (32000,) * 4)
_ODD_SIZE = (35, 41)
_QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}


def check_network(network: Network, unused: Sequence[str] = ()) -> None:
    """Raises AssertionError unless that registered network keeps its promises, on 4 bands and an odd size.

    A step in bfloat16 is finite and reaches every parameter, except those whose names start with `unused`.
    Methods that align or perturb features can train it. It is saved and loaded whole.
    """
    load_installed()
    network = network.thawed()
    assert type(network) in NETWORKS.values(), "Register the network first, with cdjax.register_network."
    variables = random_variables(variable_shapes(network, len(BANDS)), 0.1)
    with lowering("accelerator"):  # The quickest to trace.
        gradients = first_step(network, METHODS["supervised"](), variables, "bfloat16")[1]
        for method in (METHODS[name]() for name in ("fpa", "unimatch")):
            learner = _learner(network, method)
            # This traces the loss without its gradient, which would take three times as long.
            jax.eval_shape(learner.diagnostics, learner.state_shapes(), _batch(method, 2, _ODD_SIZE))
    names = flatten_dict(variables["params"], sep=".")
    sizes = {name: np.abs(gradients.get(name, 0)).max() for name in names}
    in_layer: dict[str, float] = collections.defaultdict(float)
    for name, size in sizes.items():
        in_layer[name.rpartition(".")[0]] += size
    # A gradient whose terms cancel may keep a trace of rounding.
    idle = {name for name, size in sizes.items() if size <= 1e-6 * in_layer[name.rpartition(".")[0]]}
    wrong = idle ^ {name for name in names if name.startswith(tuple(unused))}
    assert not wrong, f"These parameters get no gradient, or get one though `unused`: {sorted(wrong)}."
    model = SavedModel(Predictor(network, BANDS, 1, 36), variables, 0.5)
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model"))
        loaded = load_model(folder)
    assert loaded.predictor == model.predictor, "Its options change when it is saved and loaded."
    np.testing.assert_equal(loaded.variables, variables)


def check_method(method: Method, network: Network | None = None) -> None:
    """Raises AssertionError unless that method keeps its promises, with that network or a small one.

    Its state keeps its shapes, so that the step compiles once and a checkpoint resumes. Batches with nothing
    to learn from leave it finite. Two devices train the model of one.
    """
    learner = _learner(network or _Small(), method)
    start = learner.initial_state(initialize(learner.network, 0, len(BANDS)), 0)
    # Half way, where most ramps have risen.
    start, batch = start._replace(step=start.step + learner.steps // 2), _batch(method, 4, (32, 32))
    step = jax.jit(learner.step, compiler_options=_QUICK_TO_COMPILE)
    state, logs = step(start, batch)
    assert _shapes(state) == _shapes(start), "A step changes the shapes or number types of the state."
    empty = jax.tree.map(np.copy, batch)
    empty["labeled"]["label"][:], empty["unlabeled"]["valid"][:] = IGNORED, False
    assert _is_finite((state, logs)), "A step gives numbers that are not finite."
    assert _is_finite(step(start, empty)), "A batch without valid pixels gives numbers that are not finite."
    halves = jax.tree.map(lambda leaf: leaf.reshape(2, -1, *leaf.shape[1:]), batch)
    on_two = jax.jit(jax.vmap(learner.step, (None, 0), axis_name=AXIS), compiler_options=_QUICK_TO_COMPILE)
    states, both_logs = on_two(start, halves)
    of_one, of_two = jax.tree.leaves((state, logs["loss"])), jax.tree.leaves((states, both_logs["loss"]))
    for one, two in zip(of_one, of_two, strict=True):
        remedy = "Two devices differ from one. Average with masked_mean, and draw with example_keys."
        np.testing.assert_allclose(two, np.stack([one, one]), rtol=1e-3, atol=1e-4, err_msg=remedy)


def first_step(
    network: Network, method: Method, variables: Variables, precision: str = "float32"
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns the logs of one step, and each parameter's gradient, which then equals SGD's momentum."""
    learner = dataclasses.replace(_learner(network, method), execution=Execution(precision))

    def step(variables: Variables, batch: dict[str, Any]) -> tuple[State, dict[str, Any]]:
        return learner.step(learner.initial_state(variables, 0), batch)

    state, logs = jax.jit(step, compiler_options=_QUICK_TO_COMPILE)(variables, _batch(method, 2, _ODD_SIZE))
    assert _is_finite((state, logs)), "A step gives numbers that are not finite."
    return logs, flatten_dict(optax.tree.get(state.optimizer, "trace"), sep=".")


def random_variables(shapes: Variables, scale: float = 0.3) -> Variables:
    """Draws variables that are nowhere zero, so that no branch is hidden. Kernels keep the variance."""
    leaves, structure = jax.tree.flatten_with_path(shapes)

    def draw(seed: int, name: str, shape: tuple[int, ...]) -> np.ndarray:
        values = np.random.default_rng(seed).standard_normal(shape, np.float32)
        if name == "kernel":
            return values / np.sqrt(np.prod(shape[:-1]), dtype="f")
        return np.exp(scale * values) if name in ("var", "scale") else scale * values

    return jax.tree.unflatten(
        structure, [draw(seed, path[-1].key, leaf.shape) for seed, (path, leaf) in enumerate(leaves)]
    )


class _Small(Network):
    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = extend.unperturbed
    ) -> extend.Output:
        backbone = extend.ConvNorm(4, 3, stride=2, name="backbone")
        (dates,) = extend.siamese(lambda images: [backbone(images, train)], before, after)
        features = perturb(extend.absolute_difference(*dates))
        logits = extend.Conv(2, use_bias=True, name="classifier")(features)
        return extend.Output(extend.bilinear(4 * logits, before.shape[-3:-1]), features, dates=dates)


def _learner(network: Network, method: Method) -> Learner:
    return Learner(
        network, method, OptimizerSettings(weight_decay=0), Normalization(BANDS.mean, BANDS.std), 10
    )


def _batch(method: Method, count: int, size: tuple[int, int]) -> dict[str, Any]:
    random, shape = np.random.default_rng(0), (count, *size)
    brightest = np.linspace(4000, 32000, count, dtype=int).reshape(-1, 1, 1, 1)  # So that devices differ.

    def dates() -> dict[str, np.ndarray]:
        return {
            date: random.integers(brightest, size=(*shape, 4), dtype="uint16") for date in ("before", "after")
        }

    stripes = (np.indices(shape).sum(0) // 16 % 2).astype(np.uint8)
    unlabeled: Any = {view: dates() for view in method.views} | dict.fromkeys(method.hints, stripes)
    unlabeled["valid"] = np.ones(shape, bool)
    unlabeled |= {"redrawn": jax.tree.map(np.flip, unlabeled)} if method.redraws else {}
    return {"labeled": dates() | {"label": stripes}, "unlabeled": unlabeled}


def _shapes(tree: Any) -> Any:
    return [(path, np.shape(leaf), jax.typeof(leaf).dtype) for path, leaf in jax.tree.leaves_with_path(tree)]


def _is_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))

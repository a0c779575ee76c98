"""Defines the one train step, a pure function of one device's state and its share of the batch."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import traverse_util
from jaxtyping import Array, Int, UInt32

from cdjax.methods.method import Batch, Clock, LossOutput, Method
from cdjax.methods.model import Model, View
from cdjax.methods.parts.target import Diagnostics, Target
from cdjax.methods.supervised import Supervised
from cdjax.models import execution
from cdjax.models.class_head import shapes_with_classes, with_class_head
from cdjax.models.layers import update_batch_stats
from cdjax.models.network import Network, Normalization, Variables
from cdjax.models.ops.lowering import lowering, true_precision, widened
from cdjax.runtime.collectives import global_mean
from cdjax.training.optimizer import OptimizerSettings

_HEADS = "method_heads"
_DROPOUT = 2**16
"""Folding this into the key sets the network's draws apart from the few keys that a method splits off."""

_flat = functools.partial(traverse_util.flatten_dict, sep=".")
_nested = functools.partial(traverse_util.unflatten_dict, sep=".")


class State(NamedTuple):
    step: Int[Array, ""]
    seed: UInt32[Array, ""]
    """The seed is state rather than a constant of the step, so that all seeds share one compiled program."""
    student: Variables
    optimizer: optax.OptState
    method: Any
    heads: Any = None


class Execution(NamedTuple):
    """Says how the step is carried out. `TrainSettings` explains the fields."""

    precision: str = "float32"
    remat: bool = False
    micro_batches: int = 1
    norm_devices: int | None = None
    fixed_statistics: str = "none"

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with (
            execution.remat(self.remat),
            execution.norm_devices(self.norm_devices),
            execution.fixed_statistics(self.fixed_statistics),
            true_precision(self.precision),
        ):
            yield


@dataclasses.dataclass(frozen=True)
class Learner:
    """A learner holds everything about training that is fixed when the step compiles."""

    network: Network
    method: Method
    optimizer: OptimizerSettings
    normalization: Normalization
    steps: int
    execution: Execution = dataclasses.field(default_factory=Execution)
    classes: int = 0
    """This is the number of classes of change, or 0 for binary change."""
    gap_weight: float = 0.0
    change_weight: float = 1.0

    def initial_state(self, student: Variables, seed: int) -> State:
        student = with_class_head(self.network, student, len(self.normalization.mean), self.classes, seed)
        images: Any = np.zeros((1, 64, 64, len(self.normalization.mean)), np.float32)
        with lowering("accelerator"):  # The quickest to trace.
            features = jax.eval_shape(Model(self.network, student).predict, View(images, images)).features
        # These are made on the host, since JAX would compile a program for each. The key is `key(seed)`.
        key = jax.random.wrap_key_data(jax.device_put(np.array([0, seed], np.uint32)), impl="threefry2x32")
        heads = self.method.initial_heads(jax.device_put(np.zeros(features.shape, np.float32)), key)
        # Every rule starts from zeros, which optax would make with a program for each shape.
        shapes = jax.eval_shape(self.optimizer.build(self.steps).init, self._trainable(student, heads))
        moments = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
        step, own_seed = jax.device_put((np.int32(0), np.uint32(seed)))
        state = State(step, own_seed, student, moments, self.method.initial_state(student), heads)
        return widened(state, self.execution.precision)

    def state_shapes(self) -> State:
        student = shapes_with_classes(self.network, len(self.normalization.mean), self.classes)
        return jax.eval_shape(functools.partial(self.initial_state, seed=0), student)

    def step(self, state: State, pixels: dict[str, Any]) -> tuple[State, dict[str, Array]]:
        """Learns from a batch of `cdjax.data.batches.pipeline`. Returns the new state and the scalars to log.

        A batch without unlabelled pairs has the supervised loss alone, and a teacher still follows.
        """
        clock, params = self._clock(state), self._trainable(state.student, state.heads)
        if self.execution.micro_batches > 1:
            state, gradients, logs, pixels = self._accumulate(state, pixels, clock)
        else:
            state, gradients, logs = self._differentiate(state, pixels, clock)
        # Every device differentiates the global loss, so each holds its own part times the device count.
        gradients = global_mean(gradients)
        updates, optimizer = self.optimizer.build(self.steps).update(gradients, state.optimizer, params)
        student = self._model(state.student, optax.apply_updates(params, updates), clock)
        with self.execution.applied():
            method = self.method.update(student, state.method, self._normalize(pixels), clock)

        logs["learning_rate"] = jnp.asarray(self.optimizer.schedule(self.steps)(state.step))
        return State(state.step + 1, state.seed, student.variables, optimizer, method, student.heads), logs

    def _differentiate(self, state: State, pixels: dict[str, Any], clock: Clock) -> tuple[State, Any, dict]:
        """Returns the state after the forward passes, this device's gradients, and the scalars to log."""
        batch = self._normalize(pixels)
        method = Supervised() if self.method.views and not batch.views else self.method

        def loss(params: dict[str, Any]) -> tuple[Array, LossOutput]:
            output = method.loss(self._model(state.student, params, clock), state.method, batch, clock)
            return output.loss, output

        with self.execution.applied():
            gradients, output = jax.grad(loss, has_aux=True)(self._trainable(state.student, state.heads))
        moments = [each.moments for each in output.passes]
        if self.execution.norm_devices:  # All groups keep the same running statistics.
            moments = global_mean(moments)
        student = dict(state.student)
        if "batch_stats" in student:
            student["batch_stats"] = update_batch_stats(student["batch_stats"], moments)

        logs = {"loss": output.loss, **output.logs}
        if output.diagnostics:
            logs |= output.diagnostics.shares(Target.from_label(batch.labeled, batch.label))
            logs["threshold_unchanged"], logs["threshold_changed"] = self.method.thresholds(output.state)
        return state._replace(student=student, method=output.state), gradients, logs

    def _accumulate(self, state: State, pixels: dict[str, Any], clock: Clock) -> tuple[State, Any, dict, Any]:
        """Averages `_differentiate` over the micro-batches, and also returns the last micro-batch."""
        count = self.execution.micro_batches

        def part(number: Array | int) -> dict[str, Any]:
            # Pairs are dealt out in turn, so that the micro-batches do not depend on the number of devices.
            return jax.tree.map(lambda leaf: leaf.reshape(-1, count, *leaf.shape[1:])[:, number], pixels)

        def add(carried: tuple[State, Any], number: Array) -> tuple[tuple[State, Any], dict]:
            its_clock = clock._replace(key=jax.random.fold_in(clock.key, number))
            state, gradients, logs = self._differentiate(carried[0], part(number), its_clock)
            return (state, optax.tree.add_scale(carried[1], 1 / count, gradients)), logs

        zeros = optax.tree.zeros_like(self._trainable(state.student, state.heads))
        (state, gradients), logs = jax.lax.scan(add, (state, zeros), jnp.arange(count))
        return state, gradients, jax.tree.map(jnp.mean, logs), part(count - 1)

    def diagnostics(self, state: State, pixels: dict[str, Any]) -> Diagnostics | None:
        """Returns the diagnostics of what the next step would do with these unlabelled pairs."""
        clock = self._clock(state)
        student = self._model(state.student, self._trainable(state.student, state.heads), clock)
        with self.execution.applied():
            return self.method.loss(student, state.method, self._normalize(pixels), clock).diagnostics

    def _clock(self, state: State) -> Clock:
        return Clock(state.step, self.steps, jax.random.fold_in(jax.random.key(state.seed), state.step))

    def _trainable(self, student: Variables, heads: Any) -> dict[str, Any]:
        frozen, leaves = tuple(f"{layer}." for layer in self.network.frozen_layers), _flat(student["params"])
        params = _nested({path: leaf for path, leaf in leaves.items() if not path.startswith(frozen)})
        return params if heads is None else params | {_HEADS: heads}

    def _model(self, student: Variables, trainable: dict[str, Any], clock: Clock) -> Model:
        params = _nested(_flat(student["params"]) | _flat(trainable))
        heads, key = params.pop(_HEADS, None), jax.random.fold_in(clock.key, _DROPOUT)
        weights = self.gap_weight, self.change_weight
        return Model(self.network, student | {"params": params}, heads, key, *weights)

    def _normalize(self, pixels: dict[str, Any]) -> Batch:
        def view(dates: dict[str, Array]) -> View:
            return View(*(self.normalization(dates[date], self.execution.precision) for date in View._fields))

        labeled, label = view(pixels["labeled"]), pixels["labeled"]["label"]
        if not (self.method.views and (unlabeled := pixels.get("unlabeled"))):
            return Batch(labeled, label, {}, jnp.zeros((0, 0, 0), bool), {})
        views = {name: view(unlabeled[name]) for name in self.method.views}
        hints = {name: unlabeled[name] for name in self.method.hints}
        redrawn = unlabeled.get("redrawn") and self._normalize(pixels | {"unlabeled": unlabeled["redrawn"]})
        return Batch(labeled, label, views, unlabeled["valid"], hints, redrawn)

"""The one train step: a pure function of one device's state and share of the batch."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import traverse_util
from jaxtyping import Array, Int, UInt32

from cdjax.methods.method import Batch, Clock, Lesson, Method
from cdjax.methods.model import Model, View
from cdjax.methods.parts.insight import Insight
from cdjax.methods.parts.target import Target
from cdjax.models.layers import update_batch_stats
from cdjax.models.network import Network, Variables
from cdjax.models.normalization import Normalization
from cdjax.ops.collectives import global_mean
from cdjax.training.optimizer import OptimizerSettings

_HEADS = "method_heads"
_DROPOUT = 2**16
"""Sets the network's draws apart from the few keys that a method splits off."""

_flat = functools.partial(traverse_util.flatten_dict, sep=".")
_nested = functools.partial(traverse_util.unflatten_dict, sep=".")


class State(NamedTuple):
    step: Int[Array, ""]
    seed: UInt32[Array, ""]
    """Here rather than a constant of the step, so that all seeds share one compiled program."""
    student: Variables
    optimizer: optax.OptState
    method: Any
    heads: Any = None


@dataclasses.dataclass(frozen=True)
class Learner:
    """Everything about training that is fixed when the step compiles."""

    network: Network
    method: Method
    optimizer: OptimizerSettings
    normalization: Normalization
    steps: int
    precision: str = "float32"
    """Of the maps inside the network. Parameters, statistics, logits and losses stay in float32."""

    def initial_state(self, student: Variables, seed: int) -> State:
        images = jnp.zeros((1, 64, 64, len(self.normalization.mean)))
        features = jax.eval_shape(Model(self.network, student).predict, View(images, images)).features
        heads = self.method.initial_heads(jnp.zeros(features.shape), jax.random.key(seed))
        moments = self.optimizer.build(self.steps).init(self._trainable(student, heads))
        return State(
            jnp.int32(0), jnp.uint32(seed), student, moments, self.method.initial_state(student), heads
        )

    def step(self, state: State, pixels: dict[str, Any]) -> tuple[State, dict[str, Array]]:
        """Learns from a batch of `cdjax.data.pipeline`. Returns the new state and the scalars to log."""
        batch, clock = self._normalize(pixels), self._clock(state)

        def loss(params: dict[str, Any]) -> tuple[Array, Lesson]:
            student = self._model(state.student, params, clock)
            lesson = self.method.loss(student, state.method, batch, clock)
            return lesson.loss, lesson

        params = self._trainable(state.student, state.heads)
        gradients, lesson = jax.grad(loss, has_aux=True)(params)
        # Every device differentiates the global loss, so each holds its own part times the device count.
        gradients = global_mean(gradients)
        updates, optimizer = self.optimizer.build(self.steps).update(gradients, state.optimizer, params)
        batch_stats = update_batch_stats(
            state.student["batch_stats"], [each.moments for each in lesson.passes]
        )
        student = self._model(
            state.student | {"batch_stats": batch_stats}, optax.apply_updates(params, updates), clock
        )
        method = self.method.update(student, lesson.state, batch, clock)

        rate = jnp.asarray(self.optimizer.schedule(self.steps)(state.step))
        logs = {"loss": lesson.loss, **lesson.logs, "learning_rate": rate}
        if lesson.insight:
            logs |= lesson.insight.shares(Target.from_label(batch.labeled, batch.label))
            logs["threshold_unchanged"], logs["threshold_changed"] = self.method.thresholds(lesson.state)
        return State(state.step + 1, state.seed, student.variables, optimizer, method, student.heads), logs

    def insight(self, state: State, pixels: dict[str, Any]) -> Insight | None:
        """What the next step would do with these unlabelled pairs."""
        clock = self._clock(state)
        student = self._model(state.student, self._trainable(state.student, state.heads), clock)
        return self.method.loss(student, state.method, self._normalize(pixels), clock).insight

    def _clock(self, state: State) -> Clock:
        return Clock(state.step, self.steps, jax.random.fold_in(jax.random.key(state.seed), state.step))

    def _trainable(self, student: Variables, heads: Any) -> dict[str, Any]:
        frozen, leaves = tuple(f"{layer}." for layer in self.network.frozen_layers), _flat(student["params"])
        params = _nested({path: leaf for path, leaf in leaves.items() if not path.startswith(frozen)})
        return params if heads is None else params | {_HEADS: heads}

    def _model(self, student: Variables, trainable: dict[str, Any], clock: Clock) -> Model:
        params = _nested(_flat(student["params"]) | _flat(trainable))
        heads, key = params.pop(_HEADS, None), jax.random.fold_in(clock.key, _DROPOUT)
        return Model(self.network, student | {"params": params}, heads, key)

    def _normalize(self, pixels: dict[str, Any]) -> Batch:
        def view(dates: dict[str, Array]) -> View:
            return View(*(self.normalization(dates[date]).astype(self.precision) for date in View._fields))

        views = {name: view(pixels["unlabeled"][name]) for name in self.method.views}
        valid = pixels["unlabeled"]["valid"] if views else jnp.zeros((0, 0, 0), bool)
        return Batch(view(pixels["labeled"]), pixels["labeled"]["label"], views, valid)

"""The one train step: a pure function of one device's state and share of the batch."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int, UInt32

from cdjax.methods.method import Batch, Clock, Lesson, Method
from cdjax.methods.model import Model, View
from cdjax.models.layers import update_batch_stats
from cdjax.models.network import Network, Variables
from cdjax.models.normalization import Normalization
from cdjax.ops.collectives import global_mean
from cdjax.training.optimizer import OptimizerSettings


class State(NamedTuple):
    step: Int[Array, ""]
    seed: UInt32[Array, ""]
    """Here rather than a constant of the step, so that all seeds share one compiled program."""
    student: Variables
    optimizer: optax.OptState
    method: Any


@dataclasses.dataclass(frozen=True)
class Learner:
    """Everything about training that is fixed when the step compiles."""

    network: Network
    method: Method
    optimizer: OptimizerSettings
    normalization: Normalization
    steps: int

    def initial_state(self, student: Variables, seed: int) -> State:
        moments = self.optimizer.build(self.steps).init(student["params"])
        return State(jnp.int32(0), jnp.uint32(seed), student, moments, self.method.initial_state(student))

    def step(self, state: State, pixels: dict[str, Any]) -> tuple[State, dict[str, Array]]:
        """Learns from a batch of `cdjax.data.pipeline`. Returns the new state and the scalars to log."""
        batch = self._normalize(pixels)
        clock = Clock(state.step, self.steps, jax.random.fold_in(jax.random.key(state.seed), state.step))

        def loss(params: Any) -> tuple[Array, Lesson]:
            student = Model(self.network, {**state.student, "params": params})
            lesson = self.method.loss(student, state.method, batch, clock)
            return lesson.loss, lesson

        params = state.student["params"]
        gradients, lesson = jax.grad(loss, has_aux=True)(params)
        # Every device differentiates the global loss, so each holds its own part times the device count.
        gradients = global_mean(gradients)
        updates, optimizer = self.optimizer.build(self.steps).update(gradients, state.optimizer, params)
        moments = [each.moments for each in lesson.passes]
        student = {
            "params": optax.apply_updates(params, updates),
            "batch_stats": update_batch_stats(state.student["batch_stats"], moments),
        }
        method = self.method.update(Model(self.network, student), lesson.state, batch, clock)
        rate = jnp.asarray(self.optimizer.schedule(self.steps)(state.step))
        logs = {"loss": lesson.loss, **lesson.logs, "learning_rate": rate}
        return State(state.step + 1, state.seed, student, optimizer, method), logs

    def _normalize(self, pixels: dict[str, Any]) -> Batch:
        def view(dates: dict[str, Array]) -> View:
            return View(self.normalization(dates["before"]), self.normalization(dates["after"]))

        views = {name: view(pixels["unlabeled"][name]) for name in self.method.views}
        valid = pixels["unlabeled"]["valid"] if views else jnp.zeros((0, 0, 0), bool)
        return Batch(view(pixels["labeled"]), pixels["labeled"]["label"], views, valid)

"""Runs the one training loop, which every method shares."""

import concurrent.futures
import contextlib
import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from cdjax.data.batches import pipeline
from cdjax.inference.saved import SavedModel
from cdjax.models.ops.lowering import widened
from cdjax.runtime import UserError, devices, hosts, progress
from cdjax.runtime.allocator import return_freed_memory
from cdjax.runtime.signals import stop_requests, stopped
from cdjax.training import validation
from cdjax.training.checkpoints import Background, Checkpoint, Checkpoints, ValidatedModel
from cdjax.training.log import Callback, Log, Stopwatch, tracing
from cdjax.training.plan import Plan
from cdjax.training.step import State
from cdjax.training.workdir import Workdir


class Loop:
    """Takes train steps, and after each one logs, saves a checkpoint and validates, when those are due.

    The devices wait only while the state is copied to the host, and for validation. A step's scalars are read
    once the next step is queued, and files are written in the background.
    """

    def __init__(self, plan: Plan, workdir: Workdir, checkpoints: Checkpoints, start: Checkpoint) -> None:
        self.plan, self.workdir, self.checkpoints = plan, workdir, checkpoints
        self.state, self.step = devices.replicate(start.state), int(start.state.step)
        self.best, self.seconds, self.unlogged = start.best, start.seconds, list(start.unlogged)
        self.unread: list[tuple[int, dict[str, jax.Array]]] = []
        self.loss = math.nan
        self.train_steps: dict[int, Callable] = {}
        """Each compiled program is keyed by the first step that it takes."""

    def run(self, callbacks: Sequence[Callback] = ()) -> ValidatedModel:
        """Trains to the last step, and returns the model that was best on val, or the last without val."""
        settings, steps = self.plan.settings, self.plan.learner.steps
        self.stream = self.plan.batches()
        with contextlib.ExitStack() as stack:
            self.log = Log(self.workdir.path, self.step, callbacks)
            if self.step < steps:
                rest, is_remote = self.stream[self.step : steps], self.plan.dataset.is_remote
                batches = stack.enter_context(pipeline.prefetching(rest, settings.data.workers, is_remote))
                self.compile()
                devices.drop_caches_beside(self.state)
                if settings.train.profile:
                    batches = stack.enter_context(tracing(batches, self.workdir / "tensorboard"))
            self.signals, self.stopwatch = stack.enter_context(stop_requests()), Stopwatch()
            self.background = stack.enter_context(Background())
            self.validate_if_due()
            if self.step < steps:
                self.train(self.stopwatch.waiting_for("data", devices.one_ahead(map(devices.split, batches))))
            hosts.by_lead(self.background.finish)
        assert self.best is not None  # The last step is always validated.
        return self.best

    def compile(self) -> None:
        """Compiles the train steps. On an accelerator's host they compile side by side with validation."""
        plan = self.plan
        # The step with unlabelled pairs is another program than the step without them.
        switches = self.step < plan.labels_alone < plan.learner.steps
        firsts = [plan.labels_alone, self.step] if switches else [self.step]

        def train_step(first: int) -> Callable:
            return devices.compile_step(plan.learner.step, self.state, devices.split(self.stream[first]))

        with progress.waiting("Compiling the train step"), concurrent.futures.ThreadPoolExecutor() as pool:
            if not devices.compiles_side_by_side():
                return self.train_steps.update((first, train_step(first)) for first in firsts)
            programs = pool.map(train_step, firsts)
            if val := plan.dataset.splits.val:
                state = self.fetch_state()
                variables = plan.settings.method.scored_variables(state.student, state.method)
                validation.count(plan, variables, val[:1], [], precision=plan.settings.eval.precision)
            self.train_steps.update(zip(firsts, programs, strict=True))

    def train(self, batches: Iterator[Any]) -> None:
        train, train_step = self.plan.settings.train, self.train_steps[self.step]
        poll: Callable[[], bool] = self.wants_to_stop if hosts.count() == 1 else bool
        with progress.bar("Training", self.plan.learner.steps, self.step) as show:
            return_freed_memory()
            started = time.perf_counter()
            for batch in batches:
                train_step = self.train_steps.get(self.step, train_step)
                self.state, logs = train_step(self.state, batch)
                self.step += 1
                self.unread.append((self.step, logs))
                saves, stops = self.is_due(train.checkpoint_every), poll()
                pauses = saves or stops or self.validates_now()
                # Staying at most one step ahead keeps the bar true and a stop quick.
                done = self.step if pauses else self.step - 1
                jax.block_until_ready([its for step, its in self.unread if step <= done])
                self.seconds += time.perf_counter() - started

                self.read_logs(done)
                if pauses:
                    return_freed_memory()
                    if saves:
                        self.save()
                    self.stop_if_asked()
                    self.validate_if_due()
                    return_freed_memory()
                if hosts.count() > 1:
                    poll = devices.ask_all(self.wants_to_stop()) if self.is_due(train.log_every) else bool
                show(self.step, "" if math.isnan(self.loss) else f"loss {self.loss:.4f}")
                started = time.perf_counter()

    def is_due(self, every: int, step: int | None = None) -> bool:
        step = self.step if step is None else step
        return step == self.plan.learner.steps or (step > 0 and step % every == 0)

    def validates_now(self) -> bool:
        return self.is_due(self.plan.validate_every) or self.step == self.plan.labels_alone > 0

    def pairs_per_second(self) -> float:
        return self.plan.pairs_until(self.step) / self.seconds

    def read_logs(self, until: int) -> None:
        """Checks the loss of each step up to that one, and writes the lines that are due."""
        with self.stopwatch.timing("logging"):
            while self.unread and self.unread[0][0] <= until:
                step, logs = self.unread.pop(0)
                self.unlogged.append(loss := float(devices.fetch(logs["loss"])))
                if not math.isfinite(loss):
                    raise self.diverged(f"The loss is {loss} at step {step}")
                if self.is_due(self.plan.settings.train.log_every, step):
                    self.loss, self.unlogged = statistics.fmean(self.unlogged), []
                    scalars = {name: float(value) for name, value in devices.fetch(logs).items()}
                    speed = {"pairs_per_second": self.pairs_per_second(), **self.stopwatch.shares()}
                    self.log.write(step, scalars | {"mean_loss": self.loss} | speed)

    def fetch_state(self) -> State:
        state = devices.fetch(self.state)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)):
            raise self.diverged(f"The weights are not finite after step {self.step}")
        return state

    def diverged(self, symptom: str) -> UserError:
        hosts.by_lead(self.background.finish)
        saved = hosts.by_lead(self.checkpoints.latest_step)
        kept = "Nothing was saved" if saved is None else f"The last good checkpoint, of step {saved}, is kept"
        return UserError(
            f"{symptom}: training has diverged. {kept}. Try a lower optimizer.learning_rate in a new workdir."
        )

    def save(self) -> None:
        with self.stopwatch.timing("saving"):
            hosts.by_lead(self.background.finish)  # Or copies of the state would pile up behind a slow disk.
            checkpoint = Checkpoint(self.fetch_state(), self.best, self.seconds, tuple(self.unlogged))
            self.write_and_sync(lambda: self.checkpoints.save(checkpoint))

    def write_and_sync(self, write: Callable[[], None]) -> None:
        if hosts.is_lead():
            self.background.start(write)
            self.background.start(self.workdir.sync)

    def wants_to_stop(self) -> bool:
        return bool(self.signals or self.background.failure)

    def stop_if_asked(self) -> None:
        if any(hosts.gather(self.wants_to_stop())):
            self.save()
            hosts.by_lead(self.background.finish)
            raise stopped(next(itertools.chain(*hosts.gather(self.signals))), self.step)

    def validate_if_due(self) -> None:
        if self.validates_now():
            with self.stopwatch.timing("validation"):
                self.validate()

    def validate(self) -> None:
        plan, state = self.plan, self.fetch_state()
        method, choosing = plan.settings.method, plan.settings.eval
        variables = method.scored_variables(state.student, state.method)
        if not plan.dataset.splits.val:
            threshold = choosing.threshold or 0.5
            if not choosing.threshold and self.step == plan.learner.steps:
                threshold = validation.threshold_without_val(plan, variables, self.wants_to_stop)
                self.stop_if_asked()
            return self.keep_as_best(ValidatedModel(self.step, threshold, {}, {}, variables))
        bounds = validation.pseudo_label_bounds(method, state.method)
        val, thresholds = plan.dataset.splits.val, [*validation.candidates(choosing.threshold), *bounds]
        stop = self.wants_to_stop
        blocks = validation.count(plan, variables, val, thresholds, stop, precision=choosing.precision)
        self.stop_if_asked()

        tally = blocks.total()
        calibrated = method.calibrated(state.method, validation.best_threshold(tally, choosing))
        if calibrated is not state.method:
            calibrated = widened(calibrated, plan.learner.execution.precision)
            self.state = self.state._replace(method=devices.replicate(calibrated))
        latest = validation.judge(blocks, choosing, self.step, variables)
        scores = {name: latest.val[name] for name in ("iou", "f1", "precision", "recall", choosing.metric)}
        scores |= validation.pseudo_label_scores(tally, *bounds) if bounds else {}
        line = {f"val_{name}": score for name, score in scores.items()}
        self.log.write(self.step, {**line, "threshold": latest.threshold})
        progress.say(f"Step {self.step}: val IoU {latest.val['iou']:.3f} at threshold {latest.threshold:g}")
        if self.best is None or latest.val[choosing.metric] >= self.best.val[choosing.metric]:
            self.keep_as_best(latest)

    def keep_as_best(self, best: ValidatedModel) -> None:
        self.best, model = best, SavedModel(self.plan.predictor, best.variables, best.threshold)
        self.write_and_sync(lambda: model.save(self.workdir / "model"))

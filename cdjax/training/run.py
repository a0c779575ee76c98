"""Carries out a whole run, from settings to results. A user's mistake is found before anything compiles."""

import contextlib
import hashlib
import socket
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cdjax.data import Arrays, open_dataset, open_layout
from cdjax.models.network import Variables, initialize
from cdjax.runtime import devices, hosts, progress, require, user_path
from cdjax.runtime.buckets.bucket import is_remote
from cdjax.training.checkpoints import Checkpoint, Checkpoints
from cdjax.training.log import Callback
from cdjax.training.loop import Loop
from cdjax.training.plan import Plan, make_plan
from cdjax.training.planning import open_inputs, planned
from cdjax.training.results import conclude
from cdjax.training.settings import TO_SAVE_MEMORY, Settings
from cdjax.training.starting import prepare_start, with_first_statistics, with_normal_kernels
from cdjax.training.workdir import StoredRun, Workdir, opened


def run(
    settings: Settings,
    command: dict[str, Any],
    address: str,
    resumed: Callable[[Settings, dict[str, Any], StoredRun], Settings],
    arrays: Arrays | None = None,
    callbacks: Sequence[Callback] = (),
) -> dict[str, Any]:
    """Starts or resumes the run in that folder or bucket, and returns its results.json.

    `command` is saved as command.json. `resumed` reconciles the settings with a stored run, or refuses them.
    """
    hosts.join()
    devices.enable_compile_cache()
    settings.require_fit(jax.device_count())
    with contextlib.ExitStack() as stack:
        stack.enter_context(devices.explaining_failures(TO_SAVE_MEMORY))
        workdir = hosts.together(lambda: stack.enter_context(opened(address)))
        if stored := hosts.by_lead(workdir.stored_run):
            settings = hosts.together(lambda: resumed(settings, command, stored))
        if hosts.count() > 1 and not is_remote(address):
            _require_held_by_lead(address)
        if hosts.by_lead((workdir / "results.json").exists):
            hosts.by_lead(lambda: _require_same_data(settings, arrays, workdir))
            progress.say(f"The run in {workdir} has already finished.")
        else:
            kept = stored and stored.plan
            prepared = hosts.together(lambda: _prepare(settings, command, arrays, workdir, kept))
            with jax.enable_x64(settings.train.precision == "float64"):
                _train(*prepared, workdir, callbacks)
        return hosts.by_lead(lambda: workdir.read("results.json"))


def _require_held_by_lead(address: str) -> None:
    """Refuses a run on another host's disk than the lead's. A TPU slice renumbers its hosts at each start."""
    is_here = (user_path(address) / "config.json").exists()
    (lead, has_run), *others = hosts.gather((socket.gethostname(), is_here))
    for name, holds_it in others:
        cause = f"The run in {address} lies on {name}, and the lead is now {lead}."
        remedy = "Copy the folder there, or to a bucket that you then give as --workdir."
        require(has_run or not holds_it, f"{cause} {remedy}")
    progress.say(f"The lead is {lead}, which keeps {address}.")


def _require_same_data(settings: Settings, arrays: Arrays | None, workdir: Workdir) -> None:
    """Refuses data that has changed. Results outlive their data, so a folder that is gone is no fault."""
    if (arrays is not None or Path(settings.data.root).exists()) and (workdir / "splits.json").exists():
        layout = open_layout(settings.data, arrays)
        workdir.record_data(open_dataset(settings.data, settings.seed, bool(settings.method.views), layout))


def _prepare(
    settings: Settings, command: dict[str, Any], arrays: Arrays | None, workdir: Workdir, kept: dict | None
) -> tuple[Plan, Variables]:
    settings, dataset, learnt = prepare_start(settings, open_inputs(settings, arrays, workdir.path))
    settings, choices = planned(settings, dataset, kept)
    plan = make_plan(settings, dataset)
    workdir.write("config.json", settings.record)
    if not (workdir / "command.json").exists():  # It stays the command that began the run.
        workdir.write("command.json", command)
    workdir.record_data(dataset)
    if choices:
        workdir.write("plan.json", choices)
    workdir.sync()
    return plan, learnt


def _train(plan: Plan, learnt: Variables, workdir: Workdir, callbacks: Sequence[Callback]) -> None:
    names = [[pair.name for pair in pairs] for pairs in plan.dataset.splits]
    essence = repr((plan.learner, plan.settings.seed, plan.settings.train, plan.examples.crop, names))
    cause = "The hosts differ in their config or their data."
    remedy = "Give each the same command and the same files."
    require(len(set(hosts.gather(hashlib.sha256(essence.encode()).digest()))) == 1, f"{cause} {remedy}")
    counts = ", ".join(f"{len(pairs)} {split}" for split, pairs in plan.dataset.splits._asdict().items())
    machine = devices.describe()
    progress.say(f"Pairs: {counts}. {plan.learner.steps} steps on {machine['count']} x {machine['kind']}.")
    with contextlib.closing(Checkpoints(workdir / "checkpoints")) as checkpoints:
        loop = Loop(
            plan, workdir, checkpoints, hosts.by_lead(lambda: _starting_point(plan, checkpoints, learnt))
        )
        learnt.clear()  # It would hold on to a copy of the backbone.
        best = loop.run(callbacks)
    conclude(plan, workdir, best, loop.pairs_per_second(), loop.state)


def _starting_point(plan: Plan, checkpoints: Checkpoints, learnt: Variables) -> Checkpoint:
    learner, seed = plan.learner, plan.settings.seed
    if (step := checkpoints.latest_step()) is not None:
        progress.say(f"Resuming from step {step}.")
        empty = jax.tree.map(lambda like: np.empty(like.shape, like.dtype), learner.state_shapes())
        return checkpoints.restore(empty)
    with progress.waiting("Initialising"):
        variables = initialize(learner.network, seed, len(plan.dataset.bands))
        variables = with_normal_kernels(variables, plan.settings.train.kernel_deviation, seed)
        for collection, tree in learnt.items():
            variables[collection] |= tree
        variables = with_first_statistics(plan, variables, learnt)
        return Checkpoint(jax.device_get(learner.initial_state(variables, seed)))

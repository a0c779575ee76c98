"""A whole run, from settings to results. Every mistake of the user's is found before anything compiles."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cdjax import devices, progress
from cdjax.data import synthetic
from cdjax.data.dataset import open_dataset
from cdjax.models.network import Variables, initialize, variable_shapes
from cdjax.training.checkpoints import Checkpoint, Checkpoints
from cdjax.training.glimpse import glimpses
from cdjax.training.loop import Loop
from cdjax.training.plan import Plan, make_plan
from cdjax.training.results import conclude
from cdjax.training.settings import Settings
from cdjax.training.starting import prepare_start
from cdjax.training.workdir import Workdir


def run(settings: Settings, folder: Path) -> dict[str, Any]:
    """Starts or resumes the run in `folder`, and returns its results.json."""
    devices.enable_compile_cache()
    devices.require_divisible("train.batch_size", settings.train.batch_size)
    devices.require_divisible("train.unlabeled_batch_size", settings.unlabeled_batch_size)
    workdir = Workdir(folder)
    with workdir.locked():
        workdir.require_same_config(settings.record)
        if (workdir / "results.json").exists():
            progress.say(f"The run in {folder} has already finished.")
        else:
            _train(settings, workdir)
        return workdir.read("results.json")


def _train(settings: Settings, workdir: Workdir) -> None:
    data = settings.data
    if data.root == synthetic.ROOT:
        scenes = workdir / "synthetic-scenes"
        if not scenes.exists():
            with progress.waiting("Drawing synthetic scenes"):
                synthetic.write_scenes(scenes)
        data = dataclasses.replace(data, root=str(scenes))
    dataset = open_dataset(data, settings.seed, with_unlabeled=bool(settings.method.views))
    settings, dataset, learnt = prepare_start(settings, dataset)
    plan = make_plan(settings, dataset)

    workdir.write("config.json", settings.record)
    workdir.record_splits(dataset.splits)
    counts = ", ".join(f"{len(pairs)} {split}" for split, pairs in dataset.splits._asdict().items())
    machine = devices.describe()
    progress.say(f"Pairs: {counts}. {plan.learner.steps} steps on {machine['count']} x {machine['kind']}.")
    with contextlib.closing(Checkpoints(workdir / "checkpoints")) as checkpoints:
        loop = Loop(plan, workdir, checkpoints, _starting_point(plan, checkpoints, learnt))
        best = loop.run()
    conclude(plan, workdir, best, loop.pairs_per_second(), glimpses(plan, loop.state))


def _starting_point(plan: Plan, checkpoints: Checkpoints, learnt: Variables) -> Checkpoint:
    learner, seed = plan.learner, plan.settings.seed
    bands = len(plan.dataset.bands)
    if (step := checkpoints.latest_step()) is not None:
        progress.say(f"Resuming from step {step}.")
        shapes = jax.eval_shape(learner.initial_state, variable_shapes(learner.network, bands), seed)
        return checkpoints.restore(jax.tree.map(lambda like: np.empty(like.shape, like.dtype), shapes))
    with progress.waiting("Initialising"):
        variables = initialize(learner.network, seed, bands)
        for collection, tree in learnt.items():
            variables[collection] |= tree
        return Checkpoint(jax.jit(learner.initial_state)(variables, seed))

"""Runs the cells of experiments, in turn or on Dask's workers. Cells with one config are trained once."""

import contextlib
import dataclasses
import functools
import multiprocessing
import shutil
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
from etils import epy

from cdjax.api import train
from cdjax.cli.sweeps.experiment import Cell, Experiment
from cdjax.cli.sweeps.records import FORMAT_VERSION, PLAN, PLANNED
from cdjax.config.schema import chosen_values, to_settings
from cdjax.data import roots, synthetic
from cdjax.models.weights import pretrained
from cdjax.runtime import UserError, hosts, progress, require
from cdjax.runtime.buckets.bucket import is_remote
from cdjax.runtime.files import read_json, replacing, write_json
from cdjax.training.compiling import run_costs
from cdjax.training.settings import Settings

_STATUSES = ("finished", "begun", "to do")


class Job(NamedTuple):
    """A job is a cell, in the folder of its experiment's sweep."""

    experiment: Experiment
    cell: Cell
    sweep: Path
    overrides: dict[str, str]
    name: str
    """Messages call it this."""

    @property
    def folder(self) -> Path:
        return self.sweep / self.cell.folder

    def settings(self) -> Settings:
        try:
            return to_settings(self.experiment.config_of(self.cell, self.overrides))
        except UserError as error:
            raise UserError(f"In the cell {self.name}: {error}") from None

    def status(self) -> str:
        if (self.folder / "results.json").exists():
            return "finished"
        return "begun" if (self.folder / "config.json").exists() else "to do"


def twins_of(jobs: list[Job]) -> list[list[Job]]:
    """Groups the jobs that have one config, with the most advanced first. It finds any mistake in one."""
    groups = epy.groupby(jobs, key=lambda job: repr(job.settings().record)).values()
    return [sorted(twins, key=lambda job: _STATUSES.index(job.status())) for twins in groups]


def dry_run(jobs: list[Job]) -> Iterator[str]:
    """Yields a line for each cell with its cost, then their sum, and then what they lack."""
    total, lacking, costs = 0.0, dict[str, None](), run_costs()
    for first, *others in twins_of(jobs):
        cost = ""
        if first.status() != "finished":
            lacking |= dict.fromkeys(_missing(settings := first.settings()))
            steps, each = costs(settings)
            cost = f": {steps:,} steps" if steps else ": steps (as many as its data gives)"
            cost, total = f"{cost} of {each / 1e9:,.1f} GFLOP", total + steps * each
        yield f"{first.status():8} {first.name}{cost}"
        yield from (f"{'shared':8} {job.name}" for job in others)
    yield f"{len(jobs)} cells. The steps that are counted here take {total / 1e15:,.3g} PFLOP."
    yield from lacking


def run(jobs: list[Job], workers: Any) -> dict[str, str]:
    """Trains the cells, and returns the names of those that failed, each with its reason."""
    groups, failures = twins_of(jobs), dict[str, str]()
    if not workers:
        hosts.join()
    for job in {job.sweep: job for job in jobs}.values():
        hosts.by_lead(functools.partial(_record, job.experiment, job.sweep))
    if workers:
        with workers.running(functools.partial(_train_in, Path.cwd()), groups) as outcomes:
            for number, (twins, failed) in enumerate(outcomes, 1):
                progress.say(f"Cell {number} of {len(groups)} has ended: {twins[0].name}")
                failures |= {twins[0].name: failed} if isinstance(failed, str) else failed
        return failures
    for number, twins in enumerate(groups, 1):
        progress.say(f"Cell {number} of {len(groups)}: {twins[0].name}")
        failures |= _train(twins)
    return failures


def _train_in(directory: Path, twins: list[Job]) -> dict[str, str]:
    multiprocessing.current_process().daemon = False  # Or Dask's worker could start no data workers.
    with contextlib.chdir(directory):
        return _train(twins)


def _train(twins: list[Job]) -> dict[str, str]:
    """Trains the first cell. The others get a copy of it, which `train` then only checks."""
    for job in twins:
        try:
            hosts.by_lead(functools.partial(_prepare, job, twins[0]))
            train(job.experiment.config_of(job.cell, job.overrides), job.folder)
        except Exception as error:
            progress.say(f"Failed: {error if isinstance(error, UserError) else traceback.format_exc()}")
            return {job.name: str(error) if isinstance(error, UserError) else repr(error)}
    return {}


def _prepare(job: Job, twin: Job) -> None:
    """Copies a finished twin, and saves the config without overrides, so that the table can name those."""
    if twin.status() == "finished" and not job.folder.exists():
        with replacing(job.folder) as scratch:
            shutil.copytree(twin.folder, scratch, ignore=shutil.ignore_patterns("checkpoints"))
    config = job.experiment.config_of(job.cell, {})
    try:
        values = to_settings(config).record
    except UserError:  # The experiment leaves a key to the overrides.
        values = chosen_values(config)
    write_json(job.folder / PLANNED, {"format_version": FORMAT_VERSION, **values})


def _record(experiment: Experiment, folder: Path) -> None:
    """Saves sweep.json. It lists the cells of all shards, so that the table can show the missing ones."""
    plan = dataclasses.asdict(experiment)
    plan["cells"] = [{**cell._asdict(), "folder": cell.folder} for cell in experiment.cells()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"Cannot use {folder}: {error.strerror}. Choose another --workdir.") from None
    with filelock.FileLock(folder / ".lock"):  # Shards start at the same moment.
        title = (read_json(folder / PLAN, FORMAT_VERSION) if (folder / PLAN).exists() else plan)["title"]
        require(title == plan["title"], f"{folder} holds the experiment '{title}'. Choose another --workdir.")
        write_json(folder / PLAN, {"format_version": FORMAT_VERSION, **plan})


def _missing(settings: Settings) -> Iterator[str]:
    root = settings.data.root
    if root != synthetic.ROOT and not is_remote(root) and not Path(root).exists():
        yield str(roots.absent(root))
    wanted = settings.network, settings.pretrained
    if pretrained.is_backbone(*wanted) and not pretrained.comes_on_first_use(*wanted):
        try:
            pretrained.locate(*wanted)
        except UserError as error:
            yield str(error)
    for command, folder in {"priors": settings.data.priors, "style": settings.generators}.items():
        if folder and not Path(folder).is_dir():
            yield f"There is no folder {folder}. Make it with `cdjax {command} {root} --out={folder}`."

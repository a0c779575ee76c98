"""Train all runs (cells) of some experiments, or resume them."""

import argparse
import re
from pathlib import Path

from cdjax.cli.commands.flags import add_worker_flags, workers_of
from cdjax.runtime import UserError, require, unknown

_FILTERS = {"data": "data sets", "row": "rows", "share": "shares of labels", "seed": "seeds"}


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("experiments", metavar="EXPERIMENT", nargs="+", help="a TOML file, or the name of a shipped one")
    add("--workdir", metavar="DIR", help="default: runs/EXPERIMENT_sweep; for several, it stands for runs")
    add("--dry-run", action="store_true", help="list the cells, their cost, and what is missing for them")
    add("--shard", metavar="I/N", default="0/1", help="run every N-th cell, from the I-th, from 0")
    add_worker_flags(parser, "several cells at once, one on each worker")
    for name, meaning in _FILTERS.items():
        kind = {"share": float, "seed": int}.get(name, str)
        add(f"--{name}", type=kind, action="append", help=f"only these {meaning}; may be repeated")
    parser.set_defaults(overrides={})
    parser.epilog = "--config.KEY=VALUE sets a key in every cell."


def run(flags: argparse.Namespace) -> None:
    from cdjax.cli.sweeps import sweep
    from cdjax.cli.sweeps.experiment import read_experiment

    remedy = "Mount the bucket, or copy to it later."
    require("://" not in (flags.workdir or ""), f"A sweep's --workdir must be a folder. {remedy}")
    workers, workdir, jobs = workers_of(flags), Path(flags.workdir or "runs"), []
    is_one = flags.workdir and len(flags.experiments) == 1
    folders = {workdir / ("" if is_one else f"{Path(name).stem}_sweep"): name for name in flags.experiments}
    require(len(folders) == len(flags.experiments), "Two experiments have one name. Rename one.")
    for folder, name in folders.items():
        experiment, prefix = read_experiment(name), f"{folder.name}/" if len(folders) > 1 else ""
        for cell in experiment.cells():
            jobs.append(sweep.Job(experiment, cell, folder, flags.overrides, prefix + cell.folder))
    jobs = _chosen(jobs, flags)
    if flags.dry_run:
        for line in sweep.dry_run(jobs):
            print(line, flush=True)
        return
    if failures := sweep.run(jobs, workers):
        lines = [f"{name}: {reason}" for name, reason in failures.items()]
        raise UserError("\n".join([f"{len(failures)} of {len(jobs)} cells failed.", *lines]))
    print(f"{len(jobs)} cells are finished. See them with", *(f"`cdjax table {each}`." for each in folders))


def _chosen(jobs: list, flags: argparse.Namespace) -> list:
    """Returns the cells that pass the filters and belong to this shard."""
    for name in _FILTERS:
        wanted, known = getattr(flags, name), {getattr(job.cell, name) for job in jobs}
        for value in set(wanted or ()) - known:
            raise unknown(f"--{name}", str(value), map(str, known))
        jobs = [job for job in jobs if not wanted or getattr(job.cell, name) in wanted]
    shard = re.fullmatch(r"(\d+)/(\d+)", flags.shard)
    if not shard or int(shard[1]) >= int(shard[2]):
        raise UserError(f"--shard is {flags.shard}. Give I/N with I from 0 to N - 1, such as 0/4.")
    return jobs[int(shard[1]) :: int(shard[2])]

"""Train all runs (cells) of an experiment, or resume them."""

import argparse
import re
from pathlib import Path

from cdjax.runtime import UserError, require, unknown

_FILTERS = {"data": "data sets", "row": "rows", "share": "shares of labels", "seed": "seeds"}


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("experiment", metavar="EXPERIMENT", help="a TOML file, or the name of a shipped one")
    parser.add_argument(
        "--workdir", metavar="DIR", help="the folder of the cells' workdirs (default: runs/EXPERIMENT_sweep)"
    )
    parser.add_argument("--dry-run", action="store_true", help="list the cells, and what is missing for them")
    parser.add_argument(
        "--shard", metavar="I/N", default="0/1", help="run every N-th cell, from the I-th, from 0"
    )
    for name, meaning in _FILTERS.items():
        kind = {"share": float, "seed": int}.get(name, str)
        parser.add_argument(
            f"--{name}", type=kind, action="append", help=f"only these {meaning}; may be repeated"
        )
    parser.set_defaults(overrides={})
    parser.epilog = "--config.KEY=VALUE sets a key in every cell."


def run(flags: argparse.Namespace) -> int:
    from cdjax.cli.sweeps.experiment import Sweep, read_experiment

    workdir = flags.workdir or f"runs/{Path(flags.experiment).stem}_sweep"
    require(
        "://" not in workdir, "A sweep's --workdir must be a folder. Mount the bucket, or copy to it later."
    )
    sweep = Sweep(read_experiment(flags.experiment), Path(workdir).expanduser(), flags.overrides)
    cells = _chosen(sweep.experiment.cells(), flags)
    if flags.dry_run:
        missing = sweep.missing(cells)
        statuses = [f"{sweep.status(cell):8} {cell.folder}" for cell in cells]
        print(*statuses, f"{len(cells)} cells.", *missing, sep="\n")
        return 0
    if failures := sweep.run(cells):
        lines = [f"{cell.folder}: {reason}" for cell, reason in failures.items()]
        raise UserError("\n".join([f"{len(failures)} of {len(cells)} cells failed.", *lines]))
    print(f"{len(cells)} cells are finished. See them with `cdjax table {workdir}`.")
    return 0


def _chosen(cells: list, flags: argparse.Namespace) -> list:
    """Returns the cells that pass the filters and belong to this shard."""
    for name in _FILTERS:
        wanted, known = getattr(flags, name), {getattr(cell, name) for cell in cells}
        for value in set(wanted or ()) - known:
            raise unknown(f"--{name}", str(value), map(str, known))
        cells = [cell for cell in cells if not wanted or getattr(cell, name) in wanted]
    shard = re.fullmatch(r"(\d+)/(\d+)", flags.shard)
    if not shard or int(shard[1]) >= int(shard[2]):
        raise UserError(f"--shard is {flags.shard}. Give I/N with I from 0 to N - 1, such as 0/4.")
    return cells[int(shard[1]) :: int(shard[2])]

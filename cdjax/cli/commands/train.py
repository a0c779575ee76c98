"""Train a model, or resume its training."""

import argparse
from pathlib import Path
from typing import Any

from cdjax.runtime import require


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "root", metavar="DIR", nargs="?", help="the data folder; the config is then quick by default"
    )
    parser.add_argument("--config", help="a config file, or a shipped config such as accurate")
    parser.set_defaults(overrides={})
    parser.epilog = "Set any key of the config with --config.KEY=VALUE, as in --config.data.zoom=2."
    parser.add_argument("--workdir", help="a folder or gs:// address for the run (default: runs/CONFIG)")
    several = parser.add_argument_group("several hosts, outside Cloud TPU and Slurm")
    several.add_argument("--coordinator", metavar="HOST:PORT", help="host 0, and a free port of it")
    several.add_argument("--hosts", metavar="N", type=int, help="how many processes take part")
    several.add_argument("--host-index", metavar="I", type=int, help="this one's number, from 0")


def run(flags: argparse.Namespace) -> None:
    from cdjax.api import load_config, train
    from cdjax.runtime import hosts

    cause = "DIR and data.root both name the data."
    require(not (flags.root and "data.root" in flags.overrides), f"{cause} Give one.")
    name = flags.config or "quick"
    config = load_config(name, flags.overrides | ({"data.root": flags.root} if flags.root else {}))
    cluster = (flags.coordinator, flags.hosts, flags.host_index)
    if cluster != (None,) * 3:
        require(None not in cluster, "--coordinator, --hosts and --host-index go together. Give all three.")
        hosts.join(hosts.Cluster(*cluster))
    workdir = flags.workdir or str(Path("runs", Path(name).stem))
    results = train(config, workdir)
    if hosts.is_lead():
        _print_scores(results)
        print(f"Report: {workdir.rstrip('/')}/report.html")


def _print_scores(results: dict[str, Any]) -> None:
    if not (test := results["test"]):
        return print("No drawn test labels, so no score. `cdjax area --sample` measures a map's accuracy.")
    caveat = " on synthetic scenes" if results["synthetic"] else ""
    print(f"Test IoU {test['iou']:.3f}, F1 {test['f1']:.3f}{caveat}, at threshold {results['threshold']:g}.")
    if classes := test.get("classes"):
        each = ", ".join(f"{name} {its['iou']:.3f}" for name, its in classes.items())
        print(f"That is of all marked pixels. IoU by class: {each}.")
    if (parts := results.get("unlabeled_pairs")) and parts["helped"] is not None:
        print(
            f"Val IoU {parts['without']['val_iou']:.3f} on labels alone, and {parts['with']['val_iou']:.3f} "
            f"after more steps with unlabelled pairs. The model of step {results['step']} is kept."
        )

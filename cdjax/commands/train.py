"""Train a model, or resume its training."""

import argparse
from pathlib import Path


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", required=True, help="a config file, or the name of a shipped one such as quick"
    )
    parser.add_argument("--workdir", type=Path, help="where the run is kept (default: runs/CONFIG)")
    parser.set_defaults(overrides={})
    parser.epilog = "Set any key of the config with --config.KEY=VALUE, as in --config.data.root=DIR."


def run(flags: argparse.Namespace) -> int:
    from cdjax.api import load_config, train

    workdir = flags.workdir or Path("runs", Path(flags.config).stem)
    results = train(load_config(flags.config, flags.overrides), workdir)
    scores = f"Test IoU {results['test']['iou']:.3f}, F1 {results['test']['f1']:.3f}"
    caveat = " on synthetic scenes" if results["synthetic"] else ""
    print(f"{scores}{caveat}, at threshold {results['threshold']:g}.")
    print(f"Report: {workdir / 'report.html'}")
    return 0

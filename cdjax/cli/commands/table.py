"""Compare the runs of a sweep, or of any folder, in a table."""

import argparse
from pathlib import Path

from cdjax.cli.commands.flags import add_overwrite_flag
from cdjax.runtime import require

_RECORDS = ("sweep.json", "config.json", "results.json", "splits.json")


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", metavar="DIR", type=Path, help="a sweep's workdir, or a folder of workdirs")
    parser.add_argument(
        "--metrics", default="", help="with commas, such as iou,f1,val.iou (default: the sweep's)"
    )
    parser.add_argument("--csv", metavar="FILE", type=Path, help="write every figure, unrounded")
    parser.add_argument("--latex", metavar="FILE", type=Path, help="write tables for booktabs")
    parser.add_argument("--html", metavar="FILE", type=Path, help="write a page with a chart")
    add_overwrite_flag(parser)


def run(flags: argparse.Namespace) -> None:
    from cdjax.cli.sweeps import formats
    from cdjax.cli.sweeps.comparison import require_metrics
    from cdjax.cli.sweeps.records import read_comparison
    from cdjax.evaluation.reports.pages import write_csv
    from cdjax.imagery.writers.seals import require_output, sealing
    from cdjax.runtime.files import write_utf8

    outputs = [path for path in (flags.csv, flags.latex, flags.html) if path]
    remedy = "Give each its own."
    require(len({*map(Path.resolve, outputs)}) == len(outputs), f"Two outputs have one name. {remedy}")
    for output in outputs:
        records = [file for name in _RECORDS if output.exists() for file in flags.runs.rglob(name)]
        require_output(output, [flags.runs] if flags.runs.is_file() else records, overwrite=flags.overwrite)
    comparison = read_comparison(flags.runs, flags.metrics.replace(",", " ").split())
    require_metrics(comparison.metrics)
    with sealing(flags.overwrite) as stage:
        if flags.csv:
            write_csv(stage(flags.csv), formats.records(comparison))
        for path, render in ((flags.latex, formats.latex), (flags.html, formats.html)):
            if path:
                write_utf8(stage(path), render(comparison))
    print(formats.markdown(comparison), end="")

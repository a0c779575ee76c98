"""Compare the runs of a sweep, or of any folder, in a table."""

import argparse
from pathlib import Path


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", metavar="DIR", type=Path, help="a sweep's workdir, or a folder of workdirs")
    parser.add_argument(
        "--metrics", default="", help="with commas, such as iou,f1,val.iou (default: the sweep's)"
    )
    for name, meaning in {
        "csv": "every figure, unrounded",
        "latex": "for booktabs",
        "html": "with a chart",
    }.items():
        parser.add_argument(f"--{name}", metavar="FILE", type=Path, help=meaning)


def run(flags: argparse.Namespace) -> int:
    from cdjax.files import replacing_all, write_utf8
    from cdjax.outputs.replaceable import require_output
    from cdjax.reports import comparison_formats as formats
    from cdjax.reports.comparison import require_metrics
    from cdjax.reports.tables import write_csv
    from cdjax.sweeps.records import read_comparison

    for path in filter(None, (flags.csv, flags.latex, flags.html)):
        require_output(path, [flags.runs] if flags.runs.is_file() else [])
    comparison = read_comparison(flags.runs, flags.metrics.replace(",", " ").split())
    require_metrics(comparison.metrics)
    with replacing_all() as stage:
        if flags.csv:
            write_csv(stage(flags.csv), formats.records(comparison))
        for path, render in ((flags.latex, formats.latex), (flags.html, formats.html)):
            if path:
                write_utf8(stage(path), render(comparison))
    print(formats.markdown(comparison), end="")
    return 0

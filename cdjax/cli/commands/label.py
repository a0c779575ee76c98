"""Make a first map by answering questions in the browser, without drawing."""

import argparse
from pathlib import Path

from cdjax.cli.commands import flags as shared


def add_flags(parser: argparse.ArgumentParser) -> None:
    shared.add_source_flags(parser)
    shared.add_size_flag(parser)
    parser.add_argument("--out", type=Path, help="the page's saved map; default: change.tif, or maps/")
    shared.add_overwrite_flag(parser)
    shared.add_page_flags(parser)
    parser.add_argument("--seed", type=int, default=0, help="the seed of the choice of questions")


def run(flags: argparse.Namespace) -> None:
    from cdjax.cli.page.labeling import Labeling
    from cdjax.cli.page.server import serve
    from cdjax.labeling.active_learning.session import Questions

    questions = Questions(shared.source_settings(flags), flags.seed, flags.size)
    labeling = Labeling(questions, flags.root, flags.question, flags.out, flags.overwrite)
    with labeling.describing():
        serve(labeling, flags.port, not flags.no_browser)

"""Make a first map by answering questions in the browser, without drawing."""

import argparse
from pathlib import Path

from cdjax.cli.commands.flags import add_page_flags, add_source_flags, source_settings


def add_question_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--question", metavar="TEXT", help='what the page asks, such as "A new building?"')


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_source_flags(parser)
    add_question_flag(parser)
    add_page_flags(parser)
    parser.add_argument("--seed", type=int, default=0, help="the seed of the choice of questions")


def run(flags: argparse.Namespace) -> int:
    from cdjax.cli.page.labeling import Labeling
    from cdjax.cli.page.server import serve
    from cdjax.labeling.active_learning.session import Questions

    labeling = Labeling(
        Questions(source_settings(flags), flags.seed), Path(flags.root).resolve().name, flags.question
    )
    with labeling.describing():
        serve(labeling, flags.port, not flags.no_browser)
    return 0

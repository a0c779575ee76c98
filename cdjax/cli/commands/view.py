"""Look at a map over both dates in the browser, or answer the sample points that measure it."""

import argparse
from pathlib import Path

from cdjax.cli.commands.flags import add_page_flags, add_value_flags, source_keys


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("before", metavar="BEFORE", type=Path, help="the earlier image, or a folder of them")
    parser.add_argument("after", metavar="AFTER", type=Path, help="the later one")
    parser.add_argument("map", metavar="MAP", type=Path, help="a mask or a probability, or a folder of them")
    parser.add_argument("--points", metavar="FILE", help="ask about these points of `area --sample`")
    add_value_flags(parser)
    add_page_flags(parser)
    parser.set_defaults(overrides={}, align=None, aoi=None)
    parser.epilog = "The keys that say how to read the images are as in training: --config.data.bands=4,3,2."


def run(flags: argparse.Namespace) -> int:
    from cdjax.cli.page.server import serve
    from cdjax.cli.page.subject import Subject
    from cdjax.cli.page.viewing import Checking, Viewing, open_pairs
    from cdjax.data.settings import SourceSettings
    from cdjax.evaluation.areas.values import Stated

    before, after, path = (each.expanduser() for each in (flags.before, flags.after, flags.map))
    pairs, bands = open_pairs(before, after, SourceSettings(str(before), **source_keys(flags)))
    stated = Stated(flags.change_values, flags.ignore_values)
    if flags.points:
        subject: Subject = Checking(pairs, bands, path, flags.points, stated)
    else:
        subject = Viewing(pairs, bands, path, stated)
    serve(subject, flags.port, not flags.no_browser)
    return 0

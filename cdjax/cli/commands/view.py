"""Look at a map over both dates in the browser, or answer the sample points that measure it."""

import argparse
import functools
from pathlib import Path

from cdjax.cli.commands.flags import add_page_flags, add_value_flags, source_keys
from cdjax.runtime import require


def add_flags(parser: argparse.ArgumentParser) -> None:
    image = functools.partial(parser.add_argument, type=Path, nargs="?")
    image("before", metavar="BEFORE", help="the earlier image, or a folder of them; default: the map's own")
    image("after", metavar="AFTER", help="the later one")
    parser.add_argument("map", metavar="MAP", type=Path, help="a mask or a probability, or a folder of them")
    parser.add_argument("--points", metavar="FILE", help="ask about these points of `area --sample`")
    add_value_flags(parser)
    add_page_flags(parser)
    parser.set_defaults(overrides={}, align=None, aoi=None)
    parser.epilog = "The keys that say how to read the images are as in training: --config.data.bands=4,3,2."


def run(flags: argparse.Namespace) -> None:
    from cdjax.cli.page.server import serve
    from cdjax.cli.page.viewing import Checking, Viewing, open_pairs
    from cdjax.data.settings import SourceSettings
    from cdjax.evaluation.areas.maps import Stated
    from cdjax.imagery.origins import images_of

    path, given = flags.map, [each for each in (flags.before, flags.after) if each]
    images = given or list(images_of(path).values())
    require(len(images) > 1, f"{path} is no map that names its images. Give BEFORE AFTER MAP.")
    pairs = open_pairs(images[0], images[-1], SourceSettings(str(images[0]), **source_keys(flags)))
    stated = Stated(flags.change_values, flags.ignore_values)
    points, question = flags.points, flags.question
    subject = Checking(pairs, path, points, stated, question) if points else Viewing(pairs, path, stated)
    serve(subject, flags.port, not flags.no_browser)

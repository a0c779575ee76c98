"""Map the date of change in a series of images, with a model or without."""

import argparse

from cdjax.cli.commands.flags import add_overwrite_flag, numbers


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("root", metavar="DIR", help="a folder with an image or product for each date")
    add("--out", metavar="FILE", required=True, help="the map of dates: .tif")
    add("--model", help="a model folder or a workdir; without one, any lasting change is dated")
    add_overwrite_flag(parser)
    add("--aoi", metavar="FILE", help="map only within these polygons, in any CRS")
    add("--bands", metavar="4,3,2", type=numbers(int), help="the bands to use, counted from 1")
    add("--nodata", metavar="VALUE", type=float, help="marks pixels without data")
    add("--keep-clouds", action="store_true", help="also use what a product marks as cloud")
    add("--keep-collars", action="store_true", help="also use a collar of one value")
    add("--align", action=argparse.BooleanOptionalAction, help="default: remove only a clear shift")
    add("--accept", metavar="DOUBTS", default="", help="go on despite what a refusal names")


def run(flags: argparse.Namespace) -> None:
    from cdjax.api import when

    when(**{name: value for name, value in vars(flags).items() if name != "command"})
    print(f"Wrote {flags.out}. `cdjax area {flags.out}` gives the hectares by year.")

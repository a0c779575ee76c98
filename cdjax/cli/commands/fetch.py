"""Download the clearest Sentinel-2 images of a place from a STAC catalogue."""

import argparse
from importlib.util import find_spec
from pathlib import Path

from cdjax.runtime import require

_EARTH_SEARCH = "https://earth-search.aws.element84.com/v1"


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("root", metavar="DIR", type=Path, help="the folder that gets a GeoTIFF for each date")
    add("--aoi", metavar="FILE", required=True, help="the place, as polygons in any CRS")
    add("--dates", required=True, help="years, months or days, as in 2019-06,2024-06 or 2018/2024")
    add("--every", choices=("year", "month", "day"), default="year", help="divides a range; default: year")
    add("--catalog", metavar="URL", default=_EARTH_SEARCH, help="default: %(default)s")
    add("--collection", default="sentinel-2-c1-l2a", help="default: %(default)s")


def run(flags: argparse.Namespace) -> None:
    require(find_spec("pystac_client"), "That needs pystac-client. Install the extra: cdjax[stac].")
    from cdjax.imagery.series.fetching import fetch

    fetch(flags.root, flags.aoi, flags.dates, flags.every, flags.catalog, flags.collection)
    print(f"{flags.root} holds:", *sorted(path.stem for path in flags.root.glob("*.tif")))

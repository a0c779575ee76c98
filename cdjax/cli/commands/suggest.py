"""Say which tiles are most worth labelling."""

import argparse
import collections
from pathlib import Path

from cdjax.cli.commands.flags import add_overwrite_flag, add_source_flags, source_keys


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_source_flags(parser)
    add, kinds = parser.add_argument, ".txt, .gpkg or .html; may be repeated"
    add("--count", metavar="N", type=int, required=True, help="how many tiles")
    add("--out", metavar="FILE", type=Path, required=True, action="append", help=kinds)
    add("--model", help="look where this model is unsure, instead of for likely change")
    add("--tile-size", metavar="PIXELS", type=int, help="default: whole pairs, and 256 in large scenes")
    add("--dinov2", action="store_true", help="tell places apart by DINOv2-S, which is downloaded")
    add("--seed", type=int, default=0, help="the seed of the clustering and the splits")
    add_overwrite_flag(parser)


def run(flags: argparse.Namespace) -> None:
    from cdjax.api import suggest

    names = ("root", "count", "out", "model", "tile_size", "dinov2", "seed", "overwrite")
    keys = {f"data.{key}": value for key, value in source_keys(flags).items()}
    suggested = suggest(**{name: getattr(flags, name) for name in names}, overrides=keys)
    splits = collections.Counter(each.split for each in suggested)
    counts = ", ".join(f"{count} for {split}" for split, count in splits.items())
    print(f"Suggested {flags.count} tiles ({counts}) in {', '.join(map(str, flags.out))}.")

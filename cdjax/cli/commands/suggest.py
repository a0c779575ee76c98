"""Say which tiles are most worth labelling."""

import argparse
import collections
from pathlib import Path

from cdjax.cli.commands.flags import add_overwrite_flag, add_source_flags, source_keys


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_source_flags(parser)
    parser.add_argument("--count", metavar="N", type=int, required=True, help="how many tiles")
    parser.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        required=True,
        action="append",
        help=".txt, .gpkg or .html; may be repeated",
    )
    parser.add_argument("--model", help="look where this model is unsure, instead of for likely change")
    parser.add_argument(
        "--tile-size", metavar="PIXELS", type=int, help="default: whole pairs, and 256 in large scenes"
    )
    parser.add_argument(
        "--dinov2", action="store_true", help="tell places apart by DINOv2-S, which is downloaded"
    )
    parser.add_argument("--seed", type=int, default=0, help="the seed of the clustering and the splits")
    add_overwrite_flag(parser)


def run(flags: argparse.Namespace) -> int:
    from cdjax.api import suggest

    options = {
        name: getattr(flags, name) for name in ("out", "model", "tile_size", "dinov2", "seed", "overwrite")
    }
    keys = {f"data.{key}": value for key, value in source_keys(flags).items()}
    splits = collections.Counter(
        each.split for each in suggest(flags.root, flags.count, overrides=keys, **options)
    )
    counts = ", ".join(f"{count} for {split}" for split, count in splits.items())
    print(f"Suggested {flags.count} tiles ({counts}) in {', '.join(map(str, flags.out))}.")
    return 0

"""Cut a data folder into tiles, as a TFDS data set of ArrayRecord shards."""

import argparse
from pathlib import Path

from cdjax.cli.commands.flags import add_source_flags, source_settings
from cdjax.runtime import require


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_source_flags(parser)
    parser.add_argument("--out", required=True, help="a new folder, to be given as data.root")
    parser.add_argument("--tile-size", type=int, default=256, help="a tile's side in pixels (default: 256)")
    parser.add_argument("--seed", type=int, default=0, help="draws val and test where the folder has none")


def run(flags: argparse.Namespace) -> None:
    from cdjax.data.prepared.prepare import prepare

    remedy = f"Prepare there, then copy it to {flags.out}."
    require("://" not in flags.out, f"--out must be a local folder. {remedy}")
    out = Path(flags.out).resolve()
    counts = prepare(source_settings(flags), out, flags.tile_size, flags.seed)
    print(f"Wrote {', '.join(f'{count:,} {split}' for split, count in counts.items())} tiles to {flags.out}.")

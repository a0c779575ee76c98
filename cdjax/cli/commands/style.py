"""Train the CUT generators with which SDFPNet redraws each date in the other's style."""

import argparse
import dataclasses
from pathlib import Path

from cdjax.cli.commands.flags import add_overwrite_flag, add_source_flags, source_settings

_NUMBERS = {
    "steps": (20_000, "steps for each direction"),
    "batch-size": (1, "pairs in a step, over all devices"),
    "crop-size": (256, "the side of a crop, in pixels"),
    "width": (64, "channels of a generator's first layer"),
    "blocks": (9, "residual blocks of a generator"),
    "seed": (0, "use that of the later training, so that both split the data alike"),
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_source_flags(parser)
    add = parser.add_argument
    add("--out", metavar="DIR", type=Path, required=True, help="a folder, which can be resumed")
    add_overwrite_flag(parser)
    for name, (default, meaning) in _NUMBERS.items():
        add(f"--{name}", metavar="N", type=int, default=default, help=f"{meaning} ({default})")


def run(flags: argparse.Namespace) -> None:
    from cdjax.data import roots
    from cdjax.data.settings import DataSettings
    from cdjax.training.style import StyleSettings, train_generators

    source = dataclasses.replace(source_settings(flags), root=roots.resolve(flags.root))
    data = DataSettings(**dataclasses.asdict(source), crop_size=flags.crop_size)
    settings = StyleSettings(data, flags.steps, flags.batch_size, flags.width, flags.blocks, flags.seed)
    train_generators(settings, flags.out, flags.overwrite)
    print(f"Look at {flags.out / 'preview.png'}.")
    print(f"Use them with --config.model.sdfpnet.style=cut --config.model.generators={flags.out}")

"""Convert a checkpoint of one of the papers' own programs to a model."""

import argparse
from pathlib import Path

from cdjax.cli.commands.flags import add_overwrite_flag


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CHECKPOINT", type=Path, help="a PyTorch or safetensors file")
    parser.add_argument("--out", metavar="MODEL", type=Path, required=True, help="the model folder to make")
    parser.add_argument("--ema", action="store_true", help="take UniMatch V2's teacher, not its student")
    add_overwrite_flag(parser)


def run(flags: argparse.Namespace) -> None:
    from cdjax.inference.exchange.importing import import_checkpoint
    from cdjax.methods.plugins import network_name

    family, network, _, dropped = import_checkpoint(flags.checkpoint, flags.out, flags.ema, flags.overwrite)
    unused = f" Left out {len(dropped):,} tensors that prediction does not use." if dropped else ""
    print(f"Imported a checkpoint of {family.title} to {flags.out}, as {network_name(network)}.{unused}")

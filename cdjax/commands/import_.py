"""Make a model of a checkpoint that the code of FPA, RCR or UniMatch saved."""

import argparse
from pathlib import Path


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CHECKPOINT", type=Path, help="a PyTorch or safetensors file")
    parser.add_argument("--out", metavar="MODEL", type=Path, required=True, help="the model folder to make")


def run(flags: argparse.Namespace) -> int:
    from cdjax.inference.importing import import_checkpoint

    family, network, _, dropped = import_checkpoint(flags.checkpoint, flags.out)
    unused = f" Left out {len(dropped):,} tensors that only training uses." if dropped else ""
    print(f"Imported a model of {family.title}, on {network.backbone_name}, to {flags.out}.{unused}")
    return 0

"""Write a model as ONNX: tiles of raw pixels in, P(change) out."""

import argparse
from pathlib import Path

from cdjax.cli.commands.flags import add_overwrite_flag
from cdjax.runtime import UserError, require


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model folder or a workdir")
    parser.add_argument("--out", metavar="FILE", type=Path, required=True, help="the .onnx file to write")
    parser.add_argument("--tile-size", metavar="PIXELS", type=int, help="default: the model's")
    parser.add_argument("--deepness", action="store_true", help="in the form of QGIS's Deepness plugin")
    add_overwrite_flag(parser)


def run(flags: argparse.Namespace) -> None:
    from cdjax.imagery.writers.seals import require_output, sealing
    from cdjax.inference.saved import load_model
    from cdjax.runtime import devices, progress

    require(flags.out.suffix == ".onnx", f"--out is {flags.out}. End it in .onnx.")
    require_output(flags.out, overwrite=flags.overwrite)
    devices.enable_compile_cache()
    model = load_model(flags.model)
    try:
        import jax2onnx  # noqa: F401  It imports onnx in turn.
    except ImportError as error:
        remedy = "Install cdjax with its extra: pip install '.[onnx]'"
        raise UserError(f"Export needs {error.name}. {remedy}") from None
    from cdjax.inference.exchange.exporting import export_onnx

    with progress.waiting("Converting"), sealing(flags.overwrite) as stage:
        export_onnx(model, stage(flags.out), flags.tile_size, flags.deepness)
    print(f"Wrote {flags.out}. Change is where its output is above {model.threshold:g}.")

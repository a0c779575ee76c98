"""A saved model as an ONNX file."""

import functools
import json
from pathlib import Path

import jax

from cdjax.errors import UserError
from cdjax.files import replacing
from cdjax.inference.saved import SavedModel
from cdjax.ops.conv import lowering


def export_onnx(model: SavedModel, path: Path, tile_size: int | None = None) -> None:
    """Any number of tiles of raw pixels in, `before` and `after`, and their `probability` out."""
    try:
        import jax2onnx
        import onnx
    except ImportError as error:
        raise UserError(
            f"Export needs {error.name}. Install cdjax with its extra: pip install '.[onnx]'"
        ) from None

    predictor = model.predictor
    size = predictor.tile_size if tile_size is None else tile_size
    predictor.require_tile_size(size)
    tiles = jax.ShapeDtypeStruct(("batch", size, size, len(predictor.bands)), predictor.bands.dtype)
    with lowering("accelerator"):  # Plain convolutions, which each runtime lowers in its own way.
        graph = jax2onnx.to_onnx(
            functools.partial(predictor.probability, model.variables),
            [tiles, tiles],
            model_name="cdjax",
            input_names=["before", "after"],
            output_names=["probability"],
        )
    onnx.helper.set_model_props(
        graph, {"threshold": str(model.threshold), "bands": json.dumps(predictor.bands.numbers)}
    )
    with replacing(path) as scratch:
        scratch.write_bytes(graph.SerializeToString())

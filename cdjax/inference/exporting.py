"""A saved model as an ONNX file."""

import functools
import json
import logging
from pathlib import Path

import jax
from jax.extend.core import jaxpr_as_fun

from cdjax.errors import UserError
from cdjax.files import replacing
from cdjax.inference.saved import SavedModel, network_name
from cdjax.ops.lowering import lowering


def export_onnx(model: SavedModel, path: Path, tile_size: int | None = None) -> None:
    """Any number of tiles of raw pixels in, `before` and `after`, and their `probability` out."""
    try:
        import jax2onnx
        import onnx
    except ImportError as error:
        raise UserError(
            f"Export needs {error.name}. Install cdjax with its extra: pip install '.[onnx]'"
        ) from None

    # It warns of each intermediate value whose type it leaves for the runtime to infer.
    logging.getLogger("onnx_ir.serde").setLevel(logging.ERROR)
    predictor = model.predictor
    size = predictor.tile_size if tile_size is None else tile_size
    predictor.require_tile_size(size)
    (batch,) = jax.export.symbolic_shape("batch")
    tiles = jax.ShapeDtypeStruct((batch, size, size, len(predictor.bands)), predictor.bands.dtype)
    try:
        # Traced here, since the converter's stand-ins for jax.numpy and Flax cover less than its primitives.
        with lowering("onnx"):
            program = jax.make_jaxpr(functools.partial(predictor.probability, model.variables))(tiles, tiles)
        names = {"input_names": ["before", "after"], "output_names": ["probability"]}
        graph = jax2onnx.to_onnx(jaxpr_as_fun(program), [tiles, tiles], model_name="cdjax", **names)
    except (NotImplementedError, jax.errors.InconclusiveDimensionOperation) as error:
        cause = str(error).partition("\n")[0]
        raise UserError(
            f"The ONNX converter cannot translate {network_name(predictor.network)}: {cause}. "
            "Use `cdjax predict`, or cdjax.load in Python."
        ) from None
    onnx.helper.set_model_props(
        graph, {"threshold": str(model.threshold), "bands": json.dumps(predictor.bands.numbers)}
    )
    with replacing(path) as scratch:
        scratch.write_bytes(graph.SerializeToString())

"""Exports a saved model as an ONNX file, also for QGIS's Deepness plugin."""

import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax2onnx
from jax.extend.core import jaxpr_as_fun
from onnx import TensorProto, helper, numpy_helper

from cdjax.inference.saved import SavedModel
from cdjax.inference.tiles.predictor import split_planes
from cdjax.methods.plugins import network_name
from cdjax.models.ops.lowering import lowering
from cdjax.runtime import UserError, first_line, require

_INPUTS, _OUTPUTS = ["before", "after"], ["probability", "classes"]
_OPSET, _OPSET_OF_QGIS, _IR_OF_QGIS = 23, 19, 9
"""The Deepness plugin ships onnxruntime 1.17 or older."""
_UNTRANSLATABLE = (NotImplementedError, TypeError, ValueError, jax.errors.InconclusiveDimensionOperation)
_DIVISOR = 255
"""Deepness divides every pixel by this, whatever its number type."""


def export_onnx(model: SavedModel, path: Path, tile_size: int | None = None, deepness: bool = False) -> None:
    """Writes a graph that maps batches of raw tiles, `before` and `after`, to their `probability`.

    A model with classes also gives `classes`, the probability of each. Their sum is that of being marked.
    """
    # These warn of each value whose type is left to the runtime, and of plugins for absent libraries.
    for converter in ("onnx_ir.serde", "jax2onnx.plugins.plugin_system"):
        logging.getLogger(converter).setLevel(logging.ERROR)
    predictor = model.predictor
    size = predictor.tile_size if tile_size is None else tile_size
    predictor.require_tile_size(size)
    cause = "This model needs each whole image's mean and deviation, which a graph of tiles cannot find."
    require(not predictor.bands.is_standardized, f"{cause} Use `cdjax predict`.")
    dtype = "float32" if deepness else predictor.bands.dtype
    tile = jax.ShapeDtypeStruct((size, size, len(predictor.bands)), dtype)
    convert = _whole_batch if predictor.network.exports_whole_batches else _tile_by_tile

    def outputs(before: jax.Array, after: jax.Array) -> list[jax.Array]:
        result = predictor.probability(model.variables, before, after)
        if not predictor.classes:
            return [result]
        marked, shares = split_planes(result)
        if deepness:  # The plugin picks the highest channel, so the first one holds the threshold.
            rivals = 0 * marked + model.threshold, marked * shares / shares.max(1, keepdims=True)
            return [jax.lax.concatenate(rivals, 1)]
        return [predictor.of_change(result), marked * shares]

    names = _OUTPUTS[: 2 if predictor.classes and not deepness else 1]
    try:
        graph = convert(outputs, tile, _OPSET_OF_QGIS if deepness else _OPSET, names)
    except _UNTRANSLATABLE as error:
        cause = f"The ONNX converter cannot translate {network_name(predictor.network)}: {first_line(error)}."
        raise UserError(f"{cause} Use `cdjax predict`, or cdjax.load in Python.") from error
    properties = {"threshold": str(model.threshold), "bands": json.dumps(predictor.bands.numbers)}
    if classes := predictor.classes:
        each = zip(classes, classes.codes, strict=True)
        properties["classes"] = json.dumps(
            [{"name": its.name, "value": code, "is_change": its.is_change} for its, code in each]
        )
    helper.set_model_props(graph, properties)
    if deepness:
        _adapt_to_deepness(graph, model, size)
        graph.ir_version = _IR_OF_QGIS
    path.write_bytes(graph.SerializeToString())


def _whole_batch(outputs: Callable, tile: jax.ShapeDtypeStruct, opset: int, names: list[str]) -> Any:
    tiles = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), *tile.shape), tile.dtype)
    return _convert(outputs, tiles, opset, input_names=_INPUTS, output_names=names)


def _tile_by_tile(outputs: Callable, tile: jax.ShapeDtypeStruct, opset: int, names: list[str]) -> Any:
    """Converts a graph for one tile, and wraps it in an ONNX Scan over the batch."""

    def batch_of(name: str, value: Any) -> Any:
        kind = value.type.tensor_type
        shape = ["batch", *(axis.dim_value for axis in kind.shape.dim)]
        return helper.make_tensor_value_info(name, kind.elem_type, shape)

    def of_one_tile(before: jax.Array, after: jax.Array) -> list[jax.Array]:
        return [each.squeeze(0) for each in outputs(before[None], after[None])]

    model = _convert(of_one_tile, tile, opset)
    body = model.graph
    scan = helper.make_node("Scan", _INPUTS, names, body=body, num_scan_inputs=len(_INPUTS))
    inputs, results = list(map(batch_of, _INPUTS, body.input)), list(map(batch_of, names, body.output))
    model.graph.CopyFrom(helper.make_graph([scan], "cdjax", inputs, results))
    return model


def _convert(function: Callable, each_date: jax.ShapeDtypeStruct, opset: int, **names: list[str]) -> Any:
    # Traced here, since the converter's stand-ins for jax.numpy and Flax cover less than its primitives.
    with lowering("onnx"):
        program = jaxpr_as_fun(jax.make_jaxpr(function)(each_date, each_date))
    model = jax2onnx.to_onnx(program, [each_date, each_date], model_name="cdjax", opset=opset, **names)
    _name_activations(model.graph)
    return model


def _name_activations(graph: Any) -> None:
    """Replaces Max(x, 0) with Relu(x), and Min(x, constant) with Clip, since runtimes fuse those."""
    scalars = {
        each.name: numpy_helper.to_array(each)
        for each in graph.initializer
        if not each.dims and each.data_type == TensorProto.FLOAT
    }
    zeros = set()
    for node in graph.node:
        if len(node.input) != 2 or node.input[1] not in scalars:
            continue
        if node.op_type == "Max" and scalars[node.input[1]] == 0:
            node.op_type = "Relu"
            zeros.add(node.input.pop())
        elif node.op_type == "Min":
            node.op_type = "Clip"
            node.input.insert(1, "")  # No lower bound.

    used = {name for node in graph.node for name in node.input}
    for unused in [each for each in graph.initializer if each.name in zeros - used]:
        graph.initializer.remove(unused)


def _adapt_to_deepness(exported: Any, model: SavedModel, size: int) -> None:
    """Joins both dates into one NCHW input, and gives the output an axis of channels if it lacks one."""
    graph, bands = exported.graph, model.predictor.bands
    count, (probability,), dates = len(bands), graph.output, [each.name for each in graph.input]
    names = model.predictor.classes.names
    graph.initializer.append(helper.make_tensor("deepness_divisor", TensorProto.FLOAT, [], [_DIVISOR]))
    graph.initializer.append(helper.make_tensor("deepness_halves", TensorProto.INT64, [2], [count, count]))
    graph.initializer.append(helper.make_tensor("deepness_channel_axis", TensorProto.INT64, [1], [1]))
    nodes = [
        helper.make_node("Mul", ["dates", "deepness_divisor"], ["deepness_pixels"]),
        helper.make_node("Transpose", ["deepness_pixels"], ["deepness_bands_last"], perm=[0, 2, 3, 1]),
        helper.make_node("Split", ["deepness_bands_last", "deepness_halves"], dates, axis=3),
        *graph.node,
        helper.make_node("Identity", [probability.name], ["change"])
        if names
        else helper.make_node("Unsqueeze", [probability.name, "deepness_channel_axis"], ["change"]),
    ]

    def tiles(name: str, channels: int) -> Any:
        return helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", channels, size, size])

    del graph.node[:], graph.input[:], graph.output[:]
    graph.node.extend(nodes)
    graph.input.append(tiles("dates", 2 * count))
    graph.output.append(tiles("change", 1 + len(names)))

    metadata = {
        "model_type": "Segmentor",
        # The plugin makes two classes of a single channel.
        "class_names": dict(enumerate(["unchanged", *(names or ["change"])])),
        "seg_thresh": 0 if names else model.threshold,
        "seg_small_segment": 0,
        "tiles_size": size,
        "tiles_overlap": 12,
        "threshold": model.threshold,
        "bands": bands.numbers,
    }
    if bands.metadata and bands.metadata.pixel_size:
        metadata["resolution"] = 100 * bands.metadata.pixel_size
    helper.set_model_props(exported, {key: json.dumps(value) for key, value in metadata.items()})

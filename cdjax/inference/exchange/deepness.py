"""Adapts an exported graph to QGIS's Deepness plugin."""

import json
from typing import Any

import numpy as np

from cdjax.inference.saved import SavedModel

_DIVISOR = 255
"""The plugin divides every pixel by this, whatever its number type."""


def adapt_to_deepness(exported: Any, model: SavedModel, size: int) -> None:
    """Joins both dates into one NCHW input, and gives the output an axis of channels if it lacks one."""
    from onnx import TensorProto, helper, numpy_helper

    graph, bands = exported.graph, model.predictor.bands
    count, (probability,), dates = len(bands), graph.output, [each.name for each in graph.input]
    names = model.predictor.classes.names
    constants = {
        "divisor": np.float32(_DIVISOR),
        "halves": np.array([count, count]),
        "channel_axis": np.array([1]),
    }
    graph.initializer.extend(
        numpy_helper.from_array(np.asarray(each), f"deepness_{name}") for name, each in constants.items()
    )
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

"""Rewrites a converted graph into the forms that ONNX runtimes fuse with a convolution."""

from typing import Any


def name_activations(graph: Any) -> None:
    """Replaces Max(x, 0) with Relu(x), and Min(x, constant) with Clip."""
    from onnx import TensorProto, numpy_helper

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

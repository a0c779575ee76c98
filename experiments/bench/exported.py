"""Predicting with `lite_fpn` beside onnxruntime, on a clean export of its PyTorch twin and on ours."""

import functools
import io
import itertools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
import torch

from cdjax.imagery.bands import RGB
from cdjax.imagery.pairs import Window
from cdjax.inference.engine import Tile
from cdjax.inference.exchange.exporting import export_onnx
from cdjax.inference.saved import SavedModel
from cdjax.inference.tiles.ensemble import Ensemble
from cdjax.inference.tiles.predictor import Predictor
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import initialize
from cdjax.runtime.cores import usable_cores
from experiments.bench import torch_networks
from experiments.bench.turns import Contender, Line, race

_TILE, _PAIRS = 256, 16
"""cdjax maps several tiles in a launch, so each contender gets several in a turn."""


class _Twin(torch_networks.LiteFPN):
    def forward(self, before: torch.Tensor, after: torch.Tensor) -> torch.Tensor:
        return super().forward(before, after).softmax(1)[:, 1]


def _in_onnxruntime(graph: bytes, dates: list[np.ndarray]) -> Contender:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = usable_cores()
    options.add_session_config_entry("session.force_spinning_stop", "1")  # Or it slows the next contender.
    session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    feed = {each.name: date for each, date in zip(session.get_inputs(), dates, strict=True)}
    return Contender(lambda: [session.run(None, feed) for _ in range(_PAIRS)])


def clean_export(model: SavedModel, dates: list[np.ndarray]) -> Contender:
    """It is given its input normalised and in NCHW, which the other two have to do themselves."""
    twin, graph = _Twin().eval(), io.BytesIO()
    torch_networks.load_variables(twin, model.variables)
    ready = [np.float32((date - RGB.mean) / RGB.std).transpose(0, 3, 1, 2).copy() for date in dates]
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(twin, tuple(map(torch.tensor, ready)), graph, dynamo=False)
    return _in_onnxruntime(graph.getvalue(), ready)


def our_export(model: SavedModel, dates: list[np.ndarray]) -> Contender:
    with tempfile.TemporaryDirectory() as folder:
        export_onnx(model, path := Path(folder, "model.onnx"))
        return _in_onnxruntime(path.read_bytes(), dates)


def ours(model: SavedModel, dates: list[np.ndarray]) -> Contender:
    tile = Tile(0, Window(0, 0, _TILE, _TILE), [(dates[0][0], dates[1][0])])
    maps = Ensemble([model], _TILE)(itertools.repeat(tile))
    return Contender(lambda: list(itertools.islice(maps, _PAIRS)))


def compare(repeats: int) -> list[Line]:
    model = SavedModel(Predictor(LiteFPN(), RGB, 1, _TILE), initialize(LiteFPN(), 0, len(RGB)), 0.5)
    dates = list(np.random.default_rng(0).integers(0, 256, (2, 1, _TILE, _TILE, len(RGB)), np.uint8))
    makers = {
        "onnxruntime, PyTorch's export": clean_export,
        "cdjax": ours,
        "onnxruntime, cdjax's export": our_export,
    }
    bound = {name: functools.partial(make, model, dates) for name, make in makers.items()}
    return race(f"Predicting with lite_fpn, {_PAIRS} pairs of {_TILE} px", bound, repeats)

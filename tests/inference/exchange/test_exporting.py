import dataclasses
import json
import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pytest

import cdjax
from cdjax.imagery.bands import RGB, Bands
from cdjax.imagery.metadata import Metadata
from cdjax.inference.saved import SavedModel
from cdjax.inference.tiles.predictor import Predictor
from cdjax.main import main
from cdjax.models.deeplab import DeepLab
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import initialize, variable_shapes
from cdjax.models.pspnet import PSPNet
from cdjax.models.weights import names, pretrained
from tests.inference.support import assert_export_agrees
from tests.support import deep, draw_pair


def test_raw_pixels_of_any_type(model, tmp_path):
    bands = Bands((1, 2, 3, 4), 4, "uint16", *((value,) * 4 for value in (6000, 3000, 0, 20000)))
    predictor = dataclasses.replace(model.predictor, bands=bands, zoom=0.5)
    model = SavedModel(predictor, initialize(predictor.network, 0, 4), 0.4)
    assert_export_agrees(model, tmp_path, lambda image: deep(image, 4, "uint16"))


@pytest.mark.slow
@pytest.mark.parity
def test_lite_fpn(tmp_path):
    variables = initialize(LiteFPN(), 0, 3)
    for collection, tree in pretrained.read_backbone(
        LiteFPN(), pretrained.locate(LiteFPN(), "imagenet"), 3
    ).items():
        variables[collection]["backbone"] = tree
    assert_export_agrees(SavedModel(Predictor(LiteFPN(), RGB, 0.5, 128), variables, 0.5), tmp_path)


@pytest.mark.slow
@pytest.mark.parity
@pytest.mark.parametrize(
    ("case", "network", "rules"),
    [("fpa", PSPNet(), names.PSPNET), ("unimatch_deeplab", DeepLab(), names.DEEPLAB)],
)
def test_the_papers_networks(cases, tmp_path, case, network, rules):
    variables = names.fill(variable_shapes(network, 3), names.translate(cases.weights(case), rules), "")
    assert_export_agrees(SavedModel(Predictor(network, RGB, 1, 64), variables, 0.5), tmp_path)


def test_a_missing_extra_is_named(model, tmp_path, capsys, monkeypatch):
    model.save(tmp_path / "model")
    monkeypatch.setitem(sys.modules, "jax2onnx", None)
    assert main(["export", str(tmp_path), f"--out={tmp_path / 'model.onnx'}"]) == 1
    assert "[onnx]" in capsys.readouterr().err


@pytest.mark.parametrize("whole_batches", [True, False])
def test_the_form_of_deepness(model, tmp_path, monkeypatch, whole_batches):
    monkeypatch.setattr(type(model.predictor.network), "exports_whole_batches", whole_batches)
    bands = dataclasses.replace(RGB, metadata=Metadata(3, "uint8", pixel_size=0.5))
    dataclasses.replace(model, predictor=dataclasses.replace(model.predictor, bands=bands)).save(
        tmp_path / "model"
    )
    assert main(["export", str(tmp_path), "--deepness", f"--out={tmp_path / 'model.onnx'}"]) == 0
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    exported = onnx.load(tmp_path / "model.onnx")
    onnx.checker.check_model(exported, full_check=True)
    assert (exported.ir_version, [each.version for each in exported.opset_import]) == (9, [19])
    metadata = {key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()}
    assert [metadata[key] for key in ("model_type", "resolution", "seg_thresh", "tiles_size")] == [
        "Segmentor",
        50,
        0.45,
        32,
    ]
    (given,), (made,) = session.get_inputs(), session.get_outputs()
    assert (given.shape, made.shape) == (["batch", 6, 32, 32], ["batch", 1, 32, 32])

    pairs = [draw_pair(seed, 32, 32)[:2] for seed in range(2)]
    stacked = np.float32([np.dstack(pair).transpose(2, 0, 1) for pair in pairs]) / 255
    expected = [cdjax.load(tmp_path).probability(*pair)[None] for pair in pairs]
    np.testing.assert_allclose(session.run(None, {given.name: stacked})[0], expected, atol=1e-4)


@pytest.mark.long
def test_a_successful_export_says_only_its_own_lines(model, tmp_path):
    dataclasses.replace(
        model, predictor=Predictor(LiteFPN(), RGB, 1, 32), variables=initialize(LiteFPN(), 0, 3)
    ).save(tmp_path / "model")
    command = [sys.executable, "-m", "cdjax.main", "export", tmp_path, f"--out={tmp_path / 'model.onnx'}"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(line.startswith("Converting") for line in done.stderr.splitlines())
    kinds = {node.op_type for node in onnx.load(tmp_path / "model.onnx").graph.node}
    assert {"Relu", "Clip"} <= kinds and not {"Max", "Min"} & kinds

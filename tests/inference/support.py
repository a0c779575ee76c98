"""Models for the tests of prediction."""

import jax
import numpy as np
import onnxruntime

import cdjax
from cdjax.imagery.bands import RGB
from cdjax.inference.saved import SavedModel
from cdjax.inference.tiles.predictor import Predictor
from cdjax.main import main
from cdjax.models.network import initialize
from tests.support import draw_pair
from tests.tiny import Tiny


def tiny_model(seed=0):
    network = Tiny(width=5)
    return SavedModel(Predictor(network, RGB, zoom=1, tile_size=32), initialize(network, seed, 3), 0.45)


def brightening_model():
    """Says change where the dates' reds differ by over 60, if that is constant in blocks of 2 x 2 pixels."""
    model = tiny_model()
    params = jax.tree.map(np.zeros_like, model.variables["params"])
    params["backbone"]["conv"]["kernel"][1, 1, 0, 0] = params["fuse"]["conv"]["kernel"][0, 0, 0, 0] = 1
    params["backbone"]["norm"]["scale"][0] = params["fuse"]["norm"]["scale"][0] = 1
    params["backbone"]["norm"]["bias"][0] = 5
    params["classifier"]["kernel"][0, 0, 0, 1], params["classifier"]["bias"][1] = 4, -4 * 60 / RGB.std[0]
    return SavedModel(model.predictor, model.variables | {"params": params}, 0.5)


def direct(model, before, after):
    """The network's own softmax on one pair of 8-bit images."""
    dates = [(image[None] / 255 - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225) for image in (before, after)]
    return jax.nn.softmax(jax.jit(model.predictor.network.apply)(model.variables, *dates).logits)[0, ..., 1]


def assert_export_agrees(model, folder, convert=lambda image: image):
    model.save(folder / "model")
    assert main(["export", str(folder), f"--out={folder / 'model.onnx'}"]) == 0
    session, size = onnxruntime.InferenceSession(folder / "model.onnx"), model.predictor.tile_size
    assert float(session.get_modelmeta().custom_metadata_map["threshold"]) == model.threshold
    pairs = [list(map(convert, draw_pair(seed, size, size)[:2])) for seed in range(3)]
    expected = np.array([cdjax.load(folder).probability(*pair) for pair in pairs])
    assert np.ptp(expected) > 0.02
    for count in (1, 3):
        before, after = map(np.stack, zip(*pairs[:count], strict=True))
        (probability,) = session.run(["probability"], {"before": before, "after": after})
        np.testing.assert_allclose(probability, expected[:count], atol=1e-3)

"""DINOv2 and `dpt` against UniMatch V2's code, and against `transformers` with the real weights."""

import jax
import numpy as np
import pytest
import safetensors.numpy
import torch
from torch.nn.functional import interpolate

import cdjax
from cdjax.imagery.bands import RGB
from cdjax.main import main
from cdjax.models.backbones.dinov2 import TAPS, DINOv2
from cdjax.models.dpt import DPT
from cdjax.models.weights import pretrained
from cdjax.models.weights.authors import read_checkpoint
from experiments.bench import torch_dpt, torch_networks
from tests.support import assert_close, draw_pair

pytestmark = [pytest.mark.parity, pytest.mark.slow]


@pytest.fixture(scope="module")
def checkpoint(cases, tmp_path_factory):
    """As the authors save it. The average differs from the student in one bias."""
    student = {f"module.{name}": torch.tensor(each) for name, each in cases.weights("unimatch_v2").items()}
    average = student | {"module.head.scratch.output_conv.2.bias": torch.tensor([7.0, 8.0])}
    path = tmp_path_factory.mktemp("authors") / "best.pth"
    torch.save({"model": student, "model_ema": average, "epoch": 3, "previous_best": np.float64(1)}, path)
    return path


def test_logits_and_the_number_of_parameters(cases, checkpoint, each_lowering):
    _, network, variables, _ = read_checkpoint(checkpoint)
    assert sum(leaf.size for leaf in jax.tree.leaves(variables)) == 24_794_402
    output = jax.jit(network.apply)(variables, *(cases.images(n, 3, 80, 112)[:, :70, :98] for n in (1, 2)))
    assert_close(output.logits, cases.expected("unimatch_v2")["logits"], 1e-3)


def test_a_flag_takes_the_average(checkpoint, tmp_path):
    assert main(["import", str(checkpoint), "--ema", f"--out={tmp_path}/model"]) == 0
    saved = safetensors.numpy.load_file(tmp_path / "model/weights.safetensors")
    assert saved["params.classifier.bias"].tolist() == [7, 8]


def test_a_tile_of_256_px_is_predicted_as_the_authors_evaluate_it(checkpoint, tmp_path):
    assert main(["import", str(checkpoint), f"--out={tmp_path}/model"]) == 0
    *dates, _ = draw_pair(0, 256, 256)
    twin = torch_dpt.DPT()  # It meets the parity case in test_baselines.py.
    torch_networks.load_variables(twin, read_checkpoint(checkpoint).variables)
    tiles = [torch.tensor((date - RGB.mean) / RGB.std).float().permute(2, 0, 1)[None] for date in dates]
    with torch.no_grad():
        logits = twin(*(interpolate(tile, 252, mode="bilinear", align_corners=True) for tile in tiles))
        expected = interpolate(logits, 256, mode="bilinear", align_corners=True).softmax(1)[0, 1].numpy()
    assert expected.std() > 1e-3
    np.testing.assert_allclose(cdjax.load(tmp_path / "model").probability(*dates), expected, atol=1e-4)


def test_metas_file_fills_the_backbone(cases, checkpoint, tmp_path):
    weights = cases.weights("unimatch_v2").items()
    tensors = {
        name.removeprefix("backbone."): torch.tensor(each) for name, each in weights if "backbone" in name
    }
    torch.save(tensors, tmp_path / "dinov2_vits14_pretrain.pth")
    found = pretrained.read_backbone(DPT(), tmp_path / "dinov2_vits14_pretrain.pth", 3)
    np.testing.assert_equal(found["params"], read_checkpoint(checkpoint).variables["params"]["backbone"])


def test_the_real_features_are_those_of_transformers(cases, dinov2_file, tmp_path):
    import transformers

    (tmp_path / "model.safetensors").symlink_to(dinov2_file)
    config = transformers.Dinov2Config(hidden_size=384, num_attention_heads=6, patch_size=14, image_size=518)
    theirs = transformers.Dinov2Model.from_pretrained(tmp_path, config=config, dtype=torch.float32).eval()
    image = cases.images(1, 1, 528, 528)[:, :518, :518]
    with torch.no_grad():
        hidden = theirs(torch.tensor(image).permute(0, 3, 1, 2), output_hidden_states=True).hidden_states
        expected = [theirs.layernorm(hidden[tap + 1])[:, 1:].reshape(1, 37, 37, -1) for tap in TAPS]
    variables = pretrained.read_backbone(DPT(), pretrained.locate(DPT(), str(tmp_path)), 3)
    for found, wanted in zip(jax.jit(DINOv2().apply)(variables, image), expected, strict=True):
        assert_close(found, wanted, 1e-3)

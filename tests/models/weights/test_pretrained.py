import re

import numpy as np
import pytest
import safetensors.numpy
import torch

import cdjax
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.pspnet import PSPNet
from cdjax.models.weights import pretrained
from cdjax.runtime.errors import UserError
from experiments.bench import torch_fpa


def test_missing_weights_say_what_to_put_where(tmp_path, monkeypatch):
    monkeypatch.setenv("CDJAX_CACHE", str(tmp_path))
    target = tmp_path / "weights" / "3x3resnet50-imagenet.pth"
    with pytest.raises(UserError, match=rf"cdjax download.*save https://\S+ as {re.escape(str(target))}"):
        pretrained.locate(PSPNet(), "imagenet")
    target.parent.mkdir()
    target.touch()
    assert pretrained.locate(PSPNet(), "imagenet") == target


def test_the_deep_stems_file_fills_the_backbone(tmp_path):
    tensors = {
        re.sub(r"^(\d)\.", r"layer\1.", re.sub(r"^0\.0\.", "prefix.", name)): tensor
        for name, tensor in torch_fpa.backbone().state_dict().items()
    }
    torch.save({**tensors, "fc.weight": torch.ones(2, 2)}, tmp_path / "deep.pth")
    backbone = pretrained.read_backbone(PSPNet(), tmp_path / "deep.pth", bands=3)
    expected = tensors["prefix.conv3.weight"].permute(2, 3, 1, 0).numpy()
    np.testing.assert_array_equal(backbone["params"]["stem3"]["conv"]["kernel"], expected)


def test_another_networks_file_is_refused():
    with pytest.raises(UserError, match=r"holds no resnet50_deep.*tensors do not fit"):
        pretrained.read_backbone(PSPNet(), pretrained.locate(LiteFPN(), "imagenet"), bands=3)


@pytest.mark.parametrize("bands", [1, 2, 4, 13])
def test_an_adapted_stem_answers_a_grey_image_as_before(bands):
    path = pretrained.locate(LiteFPN(), "imagenet")
    colour, adapted = (
        pretrained.read_backbone(LiteFPN(), path, count)["params"]["stem1"]["conv"]["kernel"]
        for count in (3, bands)
    )
    assert adapted.shape == (3, 3, bands, 32)
    np.testing.assert_allclose(adapted.sum(2), colour.sum(2), atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({}, r"save https://\S+/facebook/dinov2-small/\S+ as \S+/weights/facebook--dinov2-small.safetensors"),
        ({"model.pretrained": "cut.safetensors"}, "not a whole PyTorch weights file.*Download it again"),
        ({"model.pretrained": pretrained.SOURCES["efficientnet_lite0"].path}, "holds no dinov2_small"),
        ({"data.crop_size": 20}, "too small for this network's patches. Give 28 or more"),
    ],
)
def test_dinov2s_faults_are_named_before_a_run_starts(scenes, tmp_path, monkeypatch, keys, remedy):
    monkeypatch.setenv("CDJAX_CACHE", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cut.safetensors").write_bytes(safetensors.numpy.save({"a": np.ones(99)})[:-8])
    with pytest.raises(UserError, match=remedy):
        cdjax.train(cdjax.load_config("accurate", {"data.root": scenes, "train.steps": 1, **keys}), "run")
    assert not (tmp_path / "run" / "config.json").exists()

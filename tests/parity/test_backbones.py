from pathlib import Path

import jax
import pytest
import torch

from cdjax.models.backbones.efficientnet_lite import EfficientNetLite0
from cdjax.models.backbones.resnet import ResNet
from cdjax.models.pspnet import PSPNet
from cdjax.weights import names, pretrained
from cdjax.weights.torch_file import read_tensors
from tests.support import assert_close

pytestmark = pytest.mark.parity


@pytest.mark.slow
def test_resnet50(cases, each_lowering, tmp_path):
    path = tmp_path / "resnet50.pth"
    torch.save({name: torch.from_numpy(tensor) for name, tensor in cases.weights("resnet50").items()}, path)
    variables = pretrained.read_backbone(PSPNet(stem="plain"), path, bands=3)
    features = jax.jit(ResNet().apply)(variables, cases.images(1))[-1]
    assert_close(features, cases.expected("resnet50")["features"], 1e-3)


def test_efficientnet_lite0_with_its_imagenet_weights(cases, each_lowering):
    backbone, images = EfficientNetLite0(outputs=(2, 4, 10, 15)), cases.images(1)
    source = pretrained.SOURCES["efficientnet_lite0"]
    tensors = names.translate(read_tensors(Path(source.installed)), source.rules)
    variables = names.fill(jax.eval_shape(backbone.init, jax.random.key(0), images), tensors, "")
    expected = cases.expected("efficientnet_lite0")
    for index, features in zip(backbone.outputs, jax.jit(backbone.apply)(variables, images), strict=True):
        assert_close(features, expected[f"block_{index}"], 1e-3)

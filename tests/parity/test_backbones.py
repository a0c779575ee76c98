from pathlib import Path

import jax
import pytest
import torch

from cdjax.models.backbones.efficientnet_lite import EfficientNetLite0
from cdjax.models.backbones.resnet import ResNet
from cdjax.models.backbones.swin import SwinT
from cdjax.models.isnet import ISNet
from cdjax.models.pspnet import PSPNet
from cdjax.models.semask import SeMaskCD
from cdjax.models.weights import names, pretrained
from cdjax.models.weights.torch_file import read_tensors
from tests.support import assert_close

pytestmark = pytest.mark.parity


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "backbone", "shape"),
    [
        pytest.param(ISNet(), ResNet("resnet18"), (), id="resnet18"),
        pytest.param(PSPNet(stem="plain"), ResNet(), (), id="resnet50"),
        pytest.param(ISNet(backbone="resnext50_32x4d"), ResNet("resnext50_32x4d"), (), id="resnext50"),
        pytest.param(SeMaskCD(), SwinT(), (1, 256, 256), id="swin_t"),
    ],
)
def test_torchvisions_files(cases, network, backbone, shape, each_lowering, tmp_path):
    case, path = network.backbone_name, tmp_path / "backbone.pth"
    torch.save({name: torch.from_numpy(tensor) for name, tensor in cases.weights(case).items()}, path)
    variables = pretrained.read_backbone(network, path, bands=3)
    features = jax.jit(backbone.apply)(variables, cases.images(1, *shape))[-1]
    assert_close(features, cases.expected(case)["features"], 1e-3)


def test_efficientnet_lite0_with_its_imagenet_weights(cases, each_lowering):
    backbone, images = EfficientNetLite0(outputs=(2, 4, 10, 15)), cases.images(1)
    source = pretrained.SOURCES["efficientnet_lite0"]
    tensors = names.translate(read_tensors(Path(source.installed)), source.rules)
    variables = names.fill(jax.eval_shape(backbone.init, jax.random.key(0), images), tensors, "")
    expected = cases.expected("efficientnet_lite0")
    for index, features in zip(backbone.outputs, jax.jit(backbone.apply)(variables, images), strict=True):
        assert_close(features, expected[f"block_{index}"], 1e-3)

import numpy as np
import torch
from torch import nn

from cdjax.models.pspnet import PSPNet
from cdjax.models.weights.authors import read_checkpoint
from experiments.bench import torch_fpa


def test_fpas_resnet_101_has_the_plain_stem(tmp_path):
    torch.manual_seed(0)
    theirs, stem = torch_fpa.PSPNet(), nn.Sequential()
    for name, layer in zip(("conv1", "bn1", "relu"), torch_fpa.conv_norm_relu(3, 64, 7, 2), strict=True):
        stem.add_module(name, layer)
    base = theirs.encoder["base"]
    base[0][0], base[1][0] = stem, torch_fpa.Bottleneck(64, 64, 1, 1)
    base[3].extend(torch_fpa.Bottleneck(1024, 256, 1, 2) for _ in range(23 - 6))
    torch.save({"state_dict": theirs.eval().state_dict()}, tmp_path / "best.pth")

    imported = read_checkpoint(tmp_path / "best.pth")
    assert imported.network == PSPNet(depth=101, stem="plain")
    kernel = imported.variables["params"]["backbone"]["stem1"]["conv"]["kernel"]
    np.testing.assert_array_equal(kernel, stem.conv1.weight.detach().permute(2, 3, 1, 0))

"""Bottleneck ResNets (He et al., "Deep Residual Learning for Image Recognition"), striding on the 3x3."""

import flax.linen as nn

from cdjax.models.layers import ConvNorm
from cdjax.models.network import Images
from cdjax.ops.pooling import max_pool

BLOCKS = {50: (3, 4, 6, 3), 101: (3, 4, 23, 3)}
STEMS = {"deep": ((64, 3, 2), (64, 3, 1), (128, 3, 1)), "plain": ((64, 7, 2),)}
"""Each convolution's width, size and stride."""


class Bottleneck(nn.Module):
    width: int
    stride: int
    dilation: int

    @nn.compact
    def __call__(self, images: Images, train: bool) -> Images:
        branch = ConvNorm(self.width, name="layer1")(images, train)
        branch = ConvNorm(self.width, 3, self.stride, self.dilation, name="layer2")(branch, train)
        branch = ConvNorm(4 * self.width, activation=None, name="layer3")(branch, train)
        if branch.shape != images.shape:
            images = ConvNorm(4 * self.width, 1, self.stride, activation=None, name="shortcut")(images, train)
        return nn.relu(images + branch)


class ResNet(nn.Module):
    """Returns the output of each stage. Stages that would pass `output_stride` dilate instead."""

    depth: int = 50
    stem: str = "plain"
    output_stride: int = 32

    @nn.compact
    def __call__(self, images: Images, train: bool = False) -> list[Images]:
        for number, (width, size, stride) in enumerate(STEMS[self.stem], 1):
            images = ConvNorm(width, size, stride, name=f"stem{number}")(images, train)
        images = max_pool(images, 3, 2)

        stages, dilation = [], 1
        for stage, blocks in enumerate(BLOCKS[self.depth], 1):
            # A stage's first block is the one that would stride, so it keeps the earlier dilation.
            first_dilation, dilation = dilation, max(2 ** (stage + 1) // self.output_stride, 1)
            first_stride = 2 if stage > 1 and dilation == 1 else 1
            for block in range(blocks):
                geometry = (1, dilation) if block else (first_stride, first_dilation)
                images = Bottleneck(32 * 2**stage, *geometry, name=f"stage{stage}_{block}")(images, train)
            stages.append(images)
        return stages

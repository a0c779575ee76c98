"""Implements ResNets (He et al., "Deep Residual Learning for Image Recognition"), also wide and grouped."""

from typing import NamedTuple

import flax.linen as nn

from cdjax.models import execution
from cdjax.models.layers import ConvNorm
from cdjax.models.network import AfterStage, Images, Network, as_it_is
from cdjax.models.ops.pooling import max_pool


class Design(NamedTuple):
    blocks: tuple[int, ...]
    bottleneck: int = 0
    """The inner width of the first stage's blocks. 0 means blocks of two 3x3 convolutions."""
    groups: int = 1


DESIGNS = {
    "resnet18": Design((2, 2, 2, 2)),
    "resnet34": Design((3, 4, 6, 3)),
    "resnet50": Design((3, 4, 6, 3), 64),
    "resnet101": Design((3, 4, 23, 3), 64),
    "resnext50_32x4d": Design((3, 4, 6, 3), 128, groups=32),
    "wide_resnet50_2": Design((3, 4, 6, 3), 128),
}
STEMS = {"deep": ((64, 3, 2), (64, 3, 1), (128, 3, 1)), "plain": ((64, 7, 2),)}
"""Each stem lists its convolutions' width, size and stride."""


class Block(nn.Module):
    design: Design
    widening: int
    stride: int
    dilation: int

    @nn.compact
    @execution.block
    @execution.without_activations
    def __call__(self, images: Images, train: bool) -> Images:
        if inner := self.design.bottleneck * self.widening:
            branch = ConvNorm(inner, name="layer1")(images, train)
            middle = ConvNorm(inner, 3, self.stride, self.dilation, self.design.groups, name="layer2")
            branch = middle(branch, train)
            branch = ConvNorm(256 * self.widening, activation=None, name="layer3")(branch, train)
        else:
            branch = ConvNorm(64 * self.widening, 3, self.stride, self.dilation, name="layer1")(images, train)
            branch = ConvNorm(64 * self.widening, 3, activation=None, name="layer2")(branch, train)
        if branch.shape != images.shape:
            shortcut = ConvNorm(branch.shape[-1], 1, self.stride, activation=None, name="shortcut")
            images = shortcut(images, train)
        return nn.relu(images + branch)


class ResNet(nn.Module):
    """Returns the output of each stage. Stages that would pass `output_stride` dilate instead."""

    design: str = "resnet50"
    stem: str = "plain"
    output_stride: int = 32
    stages: int = 4
    multi_grid: bool = False
    """Blocks of two convolutions are never dilated, as in torchvision, but with this the last stage's are."""

    @nn.compact
    def __call__(
        self, images: Images, train: bool = False, after_stage: AfterStage = as_it_is
    ) -> list[Images]:
        for number, (width, size, stride) in enumerate(STEMS[self.stem], 1):
            images = ConvNorm(width, size, stride, name=f"stem{number}")(images, train)
        images = max_pool(images, 3, 2)

        design, stages, dilation = DESIGNS[self.design], [], 1
        for stage, blocks in enumerate(design.blocks[: self.stages], 1):
            # A stage's first block is the one that would stride, so it keeps the earlier dilation.
            first_dilation, dilation = dilation, max(2 ** (stage + 1) // self.output_stride, 1)
            first_stride = 2 if stage > 1 and dilation == 1 else 1
            for block in range(blocks):
                stride, rate = (1, dilation) if block else (first_stride, first_dilation)
                rate = 2**block if self.multi_grid and stage == 4 else rate if design.bottleneck else 1
                layer = Block(design, 2 ** (stage - 1), stride, rate, name=f"stage{stage}_{block}")
                images = layer(images, train)
            images = after_stage(stage, images)
            stages.append(images)
        return stages


class OnResNet(Network):
    """Holds the options of a network whose backbone is a ResNet, as in the semi-supervised papers."""

    depth: int = 50
    """The ResNet's layers: 50 or 101."""
    stem: str = "deep"
    """Three 3x3 convolutions ("deep"), as in the papers, or torchvision's 7x7 ("plain")."""

    exports_whole_batches = True

    def __post_init__(self) -> None:
        self.require_choice("depth", (50, 101))
        self.require_choice("stem", STEMS)
        super().__post_init__()

    @property
    def backbone_name(self) -> str:
        return f"resnet{self.depth}" + ("_deep" if self.stem == "deep" else "")

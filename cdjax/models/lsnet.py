"""Implements Liu, Chen and Wang, "LSNet: Extremely Light-Weight Siamese Network For Change Detection"."""

import flax.linen as nn
import jax.numpy as jnp

from cdjax.models import execution
from cdjax.models.attention import CoordinateAttention, SqueezeExcite
from cdjax.models.layers import BatchNorm, Conv, ConvNorm, PReLU, precise
from cdjax.models.network import Images, Output, Perturb, joint
from cdjax.models.ops import resize
from cdjax.models.ops.conv import conv

_DEPTHS, _WIDTHS = (3, 3, 8, 12), (32, 64, 128, 256)
_EPSILON = 0.01


def _joined(*maps: Images) -> Images:
    return jnp.concatenate(maps, axis=-1)


class ContextBlock(nn.Module):
    """Joins a near and a far depthwise convolution. The far one reaches further at coarser levels."""

    width: int
    level: int
    stride: int = 1

    @nn.compact
    @execution.block
    def __call__(self, images: Images, train: bool) -> Images:
        half, size = self.width // 2, 2 * self.stride - 1
        narrow = ConvNorm(
            half, size, self.stride, epsilon=_EPSILON, activation=None, use_bias=True, name="narrow"
        )
        images = PReLU(name="narrow_slope")(narrow(images, train))
        near = Conv(half, 3, groups=half, name="near")(images)
        far = Conv(half, 3, dilation=2**self.level, groups=half, name="far")(images)
        images = PReLU(name="slope")(BatchNorm(_EPSILON, name="norm")(_joined(near, far), train))
        return SqueezeExcite(4 * 2**self.level, name="gate")(images)


class Backbone(nn.Module):
    @nn.compact
    def __call__(self, images: Images, train: bool) -> list[Images]:
        bands = images.shape[-1]
        pooled = conv(images, jnp.full((3, 3, 1, bands), 1 / 9), stride=2)
        features, stages = images, []
        for level, (depth, width) in enumerate(zip(_DEPTHS, _WIDTHS, strict=True)):
            entry = ContextBlock(width, level, 2 if level else 1, name=f"stage{level}_0")
            first = last = entry(features, train)
            for block in range(1, depth):
                last += ContextBlock(width, level, name=f"stage{level}_{block}")(last, train)
            extras = {0: [images], 1: [first, pooled]}.get(level, [first])
            features = BatchNorm(_EPSILON, name=f"norm{level}")(_joined(last, *extras), train)
            features = PReLU(name=f"slope{level}")(features)
            stages.append(features)
        return stages


class DifferencePyramid(nn.Module):
    """Decodes as the paper's diffFPN does. Despite the name, the dates are concatenated."""

    @nn.compact
    def __call__(self, stages: list[Images], train: bool) -> Images:
        def up(coarse: Images, like: Images) -> Images:
            return resize.bilinear(coarse, like.shape[-3:-1], align_corners=True)

        def merge(number: int, level: int, maps: list[Images], width: int | None = None) -> Images:
            block = ContextBlock(width or _WIDTHS[level], level, name=f"merge{number}")
            return block(_joined(maps[level], up(maps[level + 1], maps[level])), train)

        tops = [
            ContextBlock(_WIDTHS[level], level, name=f"lateral{level}")(each, train)
            for level, each in enumerate(stages)
        ]
        for level in (3, 2, 1):
            narrowed = ContextBlock(_WIDTHS[level - 1], level, name=f"down{3 - level}")(tops[level], train)
            tops[level - 1] += up(narrowed, tops[level - 1])
        once = [merge(level, level, tops) for level in range(3)]
        twice = [merge(3 + level, level, once) for level in range(2)]
        return _joined(once[0], twice[0], merge(5, 0, twice, width=64))


def lsnet(first: Images, second: Images, train: bool, perturb: Perturb) -> Output:
    """Runs LSNet on two dates. Call it within a compact module, which gets its layers."""
    stages = joint(lambda images: Backbone(name="backbone")(images, train), first, second)
    features = DifferencePyramid(name="pyramid")([perturb(_joined(*dates)) for dates in stages], train)
    features = CoordinateAttention(name="attention")(features, train)
    logits = precise(Conv(2, use_bias=True, name="classifier")(features))
    return Output(logits, features, dates=stages[-1])

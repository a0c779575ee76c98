"""Implements the Siamese DeepLabv3+ of UniMatch's change detection, as its authors' code builds it."""

import flax.linen as nn
import jax.numpy as jnp

from cdjax.models.backbones.resnet import OnResNet, ResNet
from cdjax.models.layers import Conv, ConvNorm, absolute_difference, precise
from cdjax.models.network import Images, Output, Perturb, siamese, unperturbed
from cdjax.models.ops import resize

_RATES = (6, 12, 18)
_WIDTH = 256


class AtrousPyramid(nn.Module):
    """Fuses a 1x1 convolution, three dilated ones and the image's mean."""

    @nn.compact
    def __call__(self, images: Images, train: bool) -> Images:
        branches = [ConvNorm(_WIDTH, name="branch0")(images, train)]
        for number, rate in enumerate(_RATES, 1):
            branches.append(ConvNorm(_WIDTH, 3, dilation=rate, name=f"branch{number}")(images, train))
        pooled = ConvNorm(_WIDTH, name="pooled")(images.mean((-3, -2), keepdims=True), train)
        branches.append(jnp.broadcast_to(pooled, branches[0].shape))
        return ConvNorm(_WIDTH, name="project")(jnp.concatenate(branches, axis=-1), train)


class DeepLab(OnResNet):
    """Decodes the dates' absolute difference at a ResNet's first and last stages."""

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        backbone = ResNet(f"resnet{self.depth}", self.stem, output_stride=16, name="backbone")
        stages = siamese(lambda images: backbone(images, train), before, after)
        fine, coarse = (perturb(absolute_difference(*stages[index])) for index in (0, -1))

        coarse = AtrousPyramid(name="pyramid")(coarse, train)
        coarse = resize.bilinear(coarse, fine.shape[-3:-1], align_corners=True)
        features = jnp.concatenate([ConvNorm(48, name="reduce")(fine, train), coarse], axis=-1)
        for name in ("fuse1", "fuse2"):
            features = ConvNorm(_WIDTH, 3, name=name)(features, train)
        logits = precise(Conv(2, use_bias=True, name="classifier")(features))
        logits = resize.bilinear(logits, before.shape[-3:-1], align_corners=True)
        return Output(logits, features, dates=stages[-1])

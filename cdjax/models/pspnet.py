"""Implements the Siamese PSPNet that RCR, FPA and AdaSemiCD share, as their authors' code builds it."""

import flax.linen as nn
import jax.numpy as jnp

from cdjax.models.backbones.resnet import OnResNet, ResNet
from cdjax.models.layers import BatchNorm, Conv, ConvNorm, absolute_difference, kernel_init, precise
from cdjax.models.network import Images, Output, Perturb, siamese, unperturbed
from cdjax.models.ops import resize
from cdjax.models.ops.conv import conv

_GRIDS = (1, 2, 3, 6)


class PyramidPooling(nn.Module):
    """Convolves the input together with its means on four grids, each projected and enlarged again.

    The concatenation is never made. The kernel is split instead, and the grids' half is applied to their
    50 cells before they are enlarged, which halves the work of the network's largest layer.
    """

    width: int = 512

    @nn.compact
    def __call__(self, images: Images, train: bool) -> Images:
        channels, size = images.shape[-1], images.shape[-3:-1]
        kernel = self.param("kernel", kernel_init, (3, 3, channels + len(_GRIDS) * self.width, self.width))
        fused = conv(images, kernel[:, :, :channels])
        for level, part in enumerate(jnp.split(kernel[:, :, channels:], len(_GRIDS), axis=2)):
            cells = resize.adaptive_average(images, _GRIDS[level])
            cells = ConvNorm(self.width, name=f"level{level}")(cells, train)
            fused += resize.conv_of_bilinear(cells, part, size)
        return nn.relu(BatchNorm(name="norm")(fused, train))


class Decoder(nn.Module):
    @nn.compact
    def __call__(self, features: Images, size: tuple[int, ...]) -> Images:
        # Both kernels start from Kaiming's normal, whose deviation is sqrt(2 / fan in).
        deviation = (2 / (9 * features.shape[-1])) ** 0.5
        hidden = nn.relu(Conv(32, 3, deviation=deviation, name="hidden")(features))
        # The authors enlarge first. Both steps are linear, so enlarging 2 channels instead of 32 is the same.
        return resize.bilinear(precise(Conv(2, deviation=0.25, name="classifier")(hidden)), size)


class PSPNet(OnResNet):
    """Applies pyramid pooling to the dates' absolute difference at a dilated ResNet's last stage."""

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        backbone = ResNet(f"resnet{self.depth}", self.stem, output_stride=8, name="backbone")
        deepest = siamese(lambda images: backbone(images, train), before, after)[-1]
        features = PyramidPooling(name="pyramid")(perturb(absolute_difference(*deepest)), train)
        return Output(Decoder(name="decoder")(features, before.shape[-3:-1]), features, dates=deepest)

"""Defines blocks that reweight a map's channels or places, and keep its shape."""

import functools
import math

import flax.linen as nn
import jax
import jax.numpy as jnp

from cdjax.models.layers import Conv, ConvNorm, kernel_init, spread
from cdjax.models.network import Images
from cdjax.models.ops.attention import Tokens, attend
from cdjax.models.ops.conv import conv
from cdjax.models.ops.pooling import peak

_Linear = functools.partial(Conv, use_bias=True)


def tokens(images: Images) -> Tokens:
    return images.reshape(*images.shape[:-3], -1, images.shape[-1])


def _mean(images: Images) -> Images:
    return images.mean((-3, -2), keepdims=True)


class ChannelGate(nn.Module):
    """Returns a gate for each channel, from the channels' means and maxima."""

    reduction: int = 8

    @nn.compact
    def __call__(self, images: Images) -> Images:
        channels = images.shape[-1]
        squeeze, excite = Conv(channels // self.reduction, name="squeeze"), Conv(channels, name="excite")
        mean, highest = _mean(images), jnp.expand_dims(peak(tokens(images), -2), -2)
        return nn.sigmoid(excite(nn.relu(squeeze(mean)) + nn.relu(squeeze(highest))))


class ChannelAttention(ChannelGate):
    """Applies that gate. It is the first half of Woo et al., "CBAM"."""

    def __call__(self, images: Images) -> Images:
        return images * super().__call__(images)


class SqueezeExcite(nn.Module):
    """Gates each channel by the channels' means (Hu et al., "Squeeze-and-Excitation Networks")."""

    reduction: int = 16

    @nn.compact
    def __call__(self, images: Images) -> Images:
        hidden = nn.relu(_Linear(max(images.shape[-1] // self.reduction, 1), name="squeeze")(_mean(images)))
        return images * nn.sigmoid(_Linear(images.shape[-1], name="excite")(hidden))


class EfficientChannelAttention(nn.Module):
    """Gates each channel by a convolution along the channels' means (Wang et al., "ECA-Net")."""

    @nn.compact
    def __call__(self, images: Images) -> Images:
        channels = images.shape[-1]
        size = int((math.log2(channels) + 1) / 2) // 2 * 2 + 1
        kernel = self.param("kernel", kernel_init, (size, 1))
        bands = jnp.stack([jnp.eye(channels, k=size // 2 - tap) for tap in range(size)], axis=-1)
        return images * nn.sigmoid(conv(_mean(images), (bands @ kernel).reshape(1, 1, channels, channels)))


class ChannelSelfAttention(nn.Module):
    """Lets each channel attend to unlike ones, as the CAM in the code of Fu et al., "Dual Attention"."""

    @nn.compact
    def __call__(self, images: Images) -> Images:
        channels = tokens(images).swapaxes(-1, -2)
        mixed = attend(channels, channels, channels, scale=-1).swapaxes(-1, -2)
        return add_gradually(self, images, mixed.reshape(images.shape))


class SpatialAttention(nn.Module):
    """Gates each place by a convolution of its mean and maximum. It is CBAM's second half."""

    size: int = 3

    @nn.compact
    def __call__(self, images: Images) -> Images:
        summary = jnp.concatenate([images.mean(-1, keepdims=True), peak(images, -1)], axis=-1)
        return images * nn.sigmoid(Conv(1, self.size, name="gate")(summary))


class SpatialExcite(nn.Module):
    """Gates each place by a 1x1: the sSE of Roy et al., "Recalibrating Fully Convolutional Networks"."""

    @nn.compact
    def __call__(self, images: Images) -> Images:
        return images * nn.sigmoid(_Linear(1, name="gate")(images))


class PositionSelfAttention(nn.Module):
    """Lets every place attend to every other. It is the PAM of Fu et al., "Dual Attention Network"."""

    @nn.compact
    def __call__(self, images: Images) -> Images:
        channels = images.shape[-1]
        widths = {"query": channels // 8, "key": channels // 8, "value": channels}
        mixed = attend(*(tokens(_Linear(width, name=name)(images)) for name, width in widths.items()))
        return add_gradually(self, images, mixed.reshape(images.shape))


class DoubleAttention(nn.Module):
    """Gathers a few descriptors from all places, and deals them out again (Chen et al., "A^2-Nets")."""

    @nn.compact
    def __call__(self, images: Images) -> Images:
        values, gather, deal = (
            tokens(_Linear(images.shape[-1] // 4, name=name)(images)) for name in ("value", "gather", "deal")
        )
        descriptors = jax.nn.softmax(gather, axis=-2).swapaxes(-1, -2) @ values
        dealt = (jax.nn.softmax(deal) @ descriptors).reshape(*images.shape[:-1], -1)
        return images + _Linear(images.shape[-1], name="output")(dealt)


class CoordinateAttention(nn.Module):
    """Gates each row and each column (Hou et al., "Coordinate Attention")."""

    @nn.compact
    def __call__(self, images: Images, train: bool) -> Images:
        height, width, channels = images.shape[-3:]
        means = jnp.concatenate([images.mean(-2), images.mean(-3)], axis=-2)
        squeeze = ConvNorm(8, activation=nn.hard_swish, use_bias=True, name="squeeze")
        hidden = squeeze(jnp.expand_dims(means, -2), train)
        rows = _Linear(channels, name="rows")(jax.lax.slice_in_dim(hidden, 0, height, axis=-3))
        of_columns = jax.lax.slice_in_dim(hidden, height, height + width, axis=-3)
        columns = _Linear(channels, name="columns")(of_columns)
        return images * nn.sigmoid(rows) * nn.sigmoid(columns).swapaxes(-3, -2)


def add_gradually(layer: nn.Module, images: Images, branch: Images) -> Images:
    """Returns images + gamma x branch, with a learnt gamma that starts at 0."""
    return images + spread(layer.param("gamma", nn.initializers.zeros, (1,)), branch) * branch


BY_CHANNEL: dict[str, type[nn.Module]] = {
    "ca": ChannelAttention,
    "cam": ChannelSelfAttention,
    "eca": EfficientChannelAttention,
    "se": SqueezeExcite,
}
BY_PLACE: dict[str, type[nn.Module]] = {
    "da": DoubleAttention,
    "pam": PositionSelfAttention,
    "sa": SpatialAttention,
    "sse": SpatialExcite,
}

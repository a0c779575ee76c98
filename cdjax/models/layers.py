"""The layers that all networks share, with PyTorch's conventions."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array

from cdjax.models.network import Images
from cdjax.ops.batch_norm import batch_norm
from cdjax.ops.conv import conv

_MOMENTUM = 0.1


def kernel_init(key: Array, shape: tuple[int, ...]) -> Array:
    """PyTorch's default, uniform within 1 / sqrt(fan in).

    NumPy draws it, because XLA takes up to a second to compile its generator for each shape.
    """

    def draw(seed: Array) -> np.ndarray:
        uniform = np.random.default_rng(np.asarray(seed)).random(shape, np.float32)
        return (2 * uniform - 1) / math.sqrt(math.prod(shape[:-1]))

    return jax.pure_callback(draw, jax.ShapeDtypeStruct(shape, jnp.float32), jax.random.key_data(key))


class Conv(nn.Module):
    """A convolution with one parameter tree for all of `cdjax.ops.conv`'s lowerings."""

    features: int
    size: int = 1
    stride: int = 1
    dilation: int = 1
    groups: int = 1
    padding: Literal["torch", "same"] = "torch"
    use_bias: bool = False

    @nn.compact
    def __call__(self, images: Images) -> Images:
        shape = (self.size, self.size, images.shape[-1] // self.groups, self.features)
        images = conv(
            images, self.param("kernel", kernel_init, shape), self.stride, self.dilation, self.padding
        )
        if self.use_bias:
            images += self.param("bias", nn.initializers.zeros, (self.features,)).astype(images.dtype)
        return images


class BatchNorm(nn.Module):
    """In training, leaves each pass's statistics in the collection `moments`, for `update_batch_stats`.

    The running statistics are not updated here, because a method may compute its passes in another
    order than the one in which they count.
    """

    epsilon: float = 1e-5

    @nn.compact
    def __call__(self, images: Images, train: bool) -> Images:
        passes, channels = images.shape[:-4], images.shape[-1]
        scale = self.param("scale", nn.initializers.ones, (channels,))
        bias = self.param("bias", nn.initializers.zeros, (channels,))
        mean = self.variable("batch_stats", "mean", jnp.zeros, (channels,)).value
        variance = self.variable("batch_stats", "var", jnp.ones, (channels,)).value
        if not train:
            return ((images - mean) * (scale * jax.lax.rsqrt(variance + self.epsilon)) + bias).astype(
                images.dtype
            )

        batch, height, width = images.shape[-4:-1]
        values = images.reshape(-1, batch * height * width, channels)
        values, mean, variance = batch_norm(values, scale, bias, self.epsilon)
        self.sow("moments", "mean", mean.reshape(*passes, channels))
        self.sow("moments", "var", variance.reshape(*passes, channels))
        return values.reshape(images.shape)


def update_batch_stats(batch_stats: Any, moments: Sequence[Any]) -> Any:
    """The running statistics after the passes that left these `moments`, in order. Frozen layers stay."""

    def update(running: Array, *calls: tuple[Array, ...]) -> Array:
        observed = jnp.concatenate([moment.reshape(-1, len(running)) for call in calls for moment in call])
        kept = (1 - _MOMENTUM) ** jnp.arange(len(observed), -1, -1)
        return kept[0] * running + _MOMENTUM * (kept[1:, None] * observed).sum(0)

    layers, passes = flatten_dict(batch_stats), [flatten_dict(each) for each in moments]
    moved = {path: update(layers[path], *(each[path] for each in passes)) for path in passes[0]}
    return unflatten_dict(layers | moved)


class ConvNorm(nn.Module):
    """Convolution, BatchNorm and an activation."""

    features: int
    size: int = 1
    stride: int = 1
    dilation: int = 1
    groups: int = 1
    padding: Literal["torch", "same"] = "torch"
    epsilon: float = 1e-5
    activation: Callable[[Array], Array] | None = nn.relu

    @nn.compact
    def __call__(self, images: Images, train: bool) -> Images:
        layer = Conv(
            self.features, self.size, self.stride, self.dilation, self.groups, self.padding, name="conv"
        )
        images = BatchNorm(self.epsilon, name="norm")(layer(images), train)
        return self.activation(images) if self.activation else images

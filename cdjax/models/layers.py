"""Defines the layers that all networks share, with PyTorch's conventions."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array

from cdjax.models import execution
from cdjax.models.network import Images
from cdjax.models.ops import resize
from cdjax.models.ops.batch_norm import batch_norm
from cdjax.models.ops.conv import conv, linear, transposed_conv
from cdjax.models.ops.lowering import precise as precise
from cdjax.models.ops.rearrange import depth_to_space

_MOMENTUM = 0.1


def kernel_init(key: Array, shape: tuple[int, ...], deviation: float | None = None) -> Array:
    """Draws a normal kernel with that deviation, or else a uniform one within 1 / sqrt(fan in), as PyTorch.

    NumPy draws it, because XLA takes up to a second to compile its generator for each shape.
    """

    def draw(seed: Array) -> np.ndarray:
        random = np.random.default_rng(np.asarray(seed))
        if deviation is not None:
            return deviation * random.standard_normal(shape, np.float32)
        return (2 * random.random(shape, np.float32) - 1) / math.sqrt(math.prod(shape[:-1]))

    if isinstance(seed := jax.random.key_data(key), jax.core.Tracer):
        return jax.pure_callback(draw, jax.ShapeDtypeStruct(shape, jnp.float32), seed)
    # A callback needs the CPU's backend, which `JAX_PLATFORMS` may leave out.
    return jax.device_put(draw(seed))


def zeros(key: Array, shape: tuple[int, ...]) -> np.ndarray:
    """Returns NumPy's zeros, since Flax's initialisers would compile a program for each shape."""
    return np.zeros(shape, np.float32)


def ones(key: Array, shape: tuple[int, ...]) -> np.ndarray:
    return np.ones(shape, np.float32)


class Conv(nn.Module):
    """This convolution has the same parameters in all of `cdjax.models.ops.conv`'s lowerings."""

    features: int
    size: int = 1
    stride: int = 1
    dilation: int = 1
    groups: int = 1
    padding: Literal["torch", "same"] = "torch"
    use_bias: bool = False
    deviation: float | None = None
    """The kernel starts as a normal with this deviation. None means PyTorch's default."""

    @nn.compact
    def __call__(self, images: Images, gain: Array | None = None) -> Images:
        """Convolves the images. `gain` multiplies each output channel, before the bias."""
        shape = (self.size, self.size, images.shape[-1] // self.groups, self.features)
        kernel = self.param("kernel", kernel_init, shape, self.deviation)
        kernel = kernel if gain is None else kernel * gain  # type: ignore[operator]
        images = conv(images, kernel, self.stride, self.dilation, self.padding)
        return add_bias(self, images) if self.use_bias else images


class Linear(nn.Module):
    """This is a transformer's linear layer, with a bias. Its parameters are those of a 1x1 `Conv`."""

    features: int

    @nn.compact
    def __call__(self, tokens: Images, gain: Array | None = None) -> Images:
        """Projects the tokens. `gain` multiplies each output channel, and its bias too."""
        kernel = self.param("kernel", kernel_init, (1, 1, tokens.shape[-1], self.features))
        bias = self.param("bias", zeros, (self.features,))
        kernel, bias = (kernel, bias) if gain is None else (kernel * gain, bias * gain)
        product = linear(tokens, kernel)
        return product + spread(bias, product)


class TransposedConv(nn.Module):
    """Enlarges by `stride`, as PyTorch's transposed convolution with a bias and a padding of 1 does."""

    features: int
    size: int = 3
    stride: int = 1

    @nn.compact
    def __call__(self, images: Images) -> Images:
        kernel = self.param("kernel", kernel_init, (self.size, self.size, self.features, images.shape[-1]))
        return add_bias(self, transposed_conv(images, kernel, self.stride))


class Enlarge(nn.Module):
    """Applies a transposed convolution whose stride is its size, as a 1x1 to each pixel of a cell."""

    factor: int

    @nn.compact
    def __call__(self, images: Images) -> Images:
        channels = images.shape[-1]
        kernel = self.param("kernel", kernel_init, (self.factor, self.factor, channels, channels))
        cells = conv(images, kernel.reshape(-1, channels).T[None, None])
        return add_bias(self, depth_to_space(cells, self.factor))


def spread(parameter: Array | np.ndarray, images: Images) -> Array | np.ndarray:
    """Returns a parameter in the number type of the images that it is added to or multiplies.

    It is broadcast before it is rounded, so that its gradient is summed over the pixels in float32.
    """
    if parameter.dtype == images.dtype:
        return parameter
    return jnp.broadcast_to(parameter, images.shape).astype(images.dtype)


def add_bias(layer: nn.Module, images: Images) -> Images:
    return images + spread(layer.param("bias", zeros, images.shape[-1:]), images)


def gelu(values: Images) -> Images:
    """Computes GELU by erf, as PyTorch does. JAX's own uses erfc, at nearly three times the cost on a CPU."""
    wide = precise(values)
    return (wide * (0.5 + 0.5 * jax.lax.erf(wide * 0.5**0.5))).astype(values.dtype)


def absolute_difference(before: Images, after: Images) -> Images:
    """Returns |before - after|, with PyTorch's gradient of 0 where they are equal. `jnp.abs` has 1 there."""
    difference = before - after
    return difference * jnp.sign(difference)


def distance_logits(distance: Images) -> Images:
    """Returns logits that say change above a distance of 1, and are 98% sure at 0 and at 2."""
    return jnp.concatenate([jnp.zeros_like(distance), 4 * (distance - 1)], axis=-1)


class PReLU(nn.Module):
    """Multiplies negative values by a learnt `scale` for each channel, or by `count` = 1 for all."""

    count: int | None = None

    @nn.compact
    def __call__(self, images: Images) -> Images:
        scale = self.param("scale", nn.initializers.constant(0.25), (self.count or images.shape[-1],))
        return jnp.where(images > 0, images, images * spread(scale, images))


class LayerNorm(nn.Module):
    epsilon: float = 1e-5

    @nn.compact
    def __call__(self, images: Images) -> Images:
        scale = self.param("scale", ones, images.shape[-1:])
        return add_bias(self, standardize(images, (-1,), self.epsilon) * spread(scale, images))


def standardize(images: Images, axes: tuple[int, ...] = (-3, -2), epsilon: float = 1e-5) -> Images:
    """Scales to a mean of 0 and a variance of 1. Over the default axes, that is instance normalisation."""
    centred = precise(images) - precise(images).mean(axes, keepdims=True)
    variance = jnp.square(centred).mean(axes, keepdims=True)
    return (centred * jax.lax.rsqrt(variance + epsilon)).astype(images.dtype)


class BatchNorm(nn.Module):
    """Normalises over the batch. In training it leaves each pass's statistics in the collection `moments`.

    `update_batch_stats` moves the running statistics later, because a method may compute its passes in
    another order than the one in which they count.
    """

    epsilon: float = 1e-5

    @nn.compact
    def __call__(self, images: Images, train: bool, conv: Conv | None = None) -> Images:
        """Normalises the images or, if a convolution without a bias is given, `conv(images)`."""
        passes, channels = images.shape[:-4], conv.features if conv else images.shape[-1]
        scale = self.param("scale", ones, (channels,))
        bias = self.param("bias", zeros, (channels,))
        mean = self.variable("batch_stats", "mean", np.zeros, channels, np.float32).value
        variance = self.variable("batch_stats", "var", np.ones, channels, np.float32).value
        if self.is_initializing():  # Arithmetic on the new variables would be compiled for each shape.
            return conv(images) if conv else images
        if not train or execution.has_fixed_statistics(self):
            gain = scale * jax.lax.rsqrt(variance + self.epsilon)
            # Scaling the kernel instead of the map also spares the gradient a stored map and a sum over it.
            values = conv(images, gain) + (bias - mean * gain) if conv else (images - mean) * gain + bias
            return values.astype(images.dtype)

        images = conv(images) if conv else images
        flat, group = images.reshape(-1, *images.shape[-3:]), execution.norm_devices.value
        values, mean, variance = batch_norm(flat, scale, bias, math.prod(passes), self.epsilon, group)
        self.sow("moments", "mean", mean.reshape(*passes, channels))
        self.sow("moments", "var", variance.reshape(*passes, channels))
        return values.reshape(images.shape)


def update_batch_stats(batch_stats: Any, moments: Sequence[Any]) -> Any:
    """Returns the running statistics after the passes that left these `moments`. Frozen layers stay."""

    def update(running: Array, *calls: tuple[Array, ...]) -> Array:
        observed = jnp.concatenate([moment.reshape(-1, len(running)) for call in calls for moment in call])
        kept = (1 - _MOMENTUM) ** jnp.arange(len(observed), -1, -1)
        return kept[0] * running + _MOMENTUM * (kept[1:, None] * observed).sum(0)

    layers, passes = flatten_dict(batch_stats), [flatten_dict(each) for each in moments]
    moved = {path: update(layers[path], *(each[path] for each in passes)) for path in passes[0]}
    return unflatten_dict(layers | moved)


class ConvNorm(nn.Module):
    """Applies a convolution, BatchNorm and an activation."""

    features: int
    size: int = 1
    stride: int = 1
    dilation: int = 1
    groups: int = 1
    padding: Literal["torch", "same"] = "torch"
    epsilon: float = 1e-5
    activation: Callable[[Array], Array] | None = nn.relu
    use_bias: bool = False
    """A bias has no effect in training, but some authors' checkpoints have one."""

    @nn.compact
    def __call__(self, images: Images, train: bool) -> Images:
        geometry = self.size, self.stride, self.dilation, self.groups, self.padding
        layer = Conv(self.features, *geometry, self.use_bias, name="conv")
        norm = BatchNorm(self.epsilon, name="norm")
        images = norm(layer(images), train) if self.use_bias else norm(images, train, layer)
        return self.activation(images) if self.activation else images


def feature_pyramid(
    levels: dict[int, Images], width: int, train: bool, context: Images | None = None
) -> Images:
    """Merges levels, which are keyed by stride, into one map at the finest of them.

    It is the top-down path of Lin et al., "Feature Pyramid Networks for Object Detection".
    `context` is added to the coarsest level. Call it within a compact module, which gets its layers.
    """
    laterals = {stride: ConvNorm(width, name=f"lateral{stride}")(levels[stride], train) for stride in levels}
    coarsest, *finer = sorted(levels, reverse=True)
    features = laterals[coarsest]
    if context is not None:
        features += resize.bilinear(context, features.shape[-3:-1])
    for stride in finer:
        merged = laterals[stride] + resize.bilinear(features, laterals[stride].shape[-3:-1])
        features = ConvNorm(width, 3, name=f"smooth{stride}")(merged, train)
    return features

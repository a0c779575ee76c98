"""Implements Swin-T (Liu et al., "Swin Transformer") as torchvision does, but without stochastic depth."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from cdjax.models import execution
from cdjax.models.layers import Conv, LayerNorm, Linear, gelu
from cdjax.models.network import AfterStage, Images, as_it_is
from cdjax.models.ops.attention import attend
from cdjax.models.ops.rearrange import crop, from_windows, pad_to_multiple, to_windows

WINDOW = 7
_DEPTHS, _HEAD_WIDTH = (2, 2, 6, 2), 32


class WindowAttention(nn.Module):
    shifted: bool

    @nn.compact
    def __call__(self, images: Images) -> Images:
        channels, padded = images.shape[-1], pad_to_multiple(images, WINDOW)
        heads, size = channels // _HEAD_WIDTH, padded.shape[-3:-1]
        shift = np.array([WINDOW // 2 * (self.shifted and length > WINDOW) for length in size])
        padded = jnp.roll(padded, tuple(-shift), (-3, -2))

        table = self.param("position_bias", nn.initializers.zeros, ((2 * WINDOW - 1) ** 2, heads))
        bias = jnp.moveaxis(jnp.asarray(table)[_relative_places()], -1, 0) + _shift_mask(size, shift)[:, None]
        windows = to_windows(Linear(3 * channels, name="qkv")(padded), WINDOW)
        by_head = windows.reshape(*windows.shape[:-1], 3 * heads, _HEAD_WIDTH).swapaxes(-3, -2)
        mixed = attend(*jnp.split(by_head, 3, axis=-3), scale=_HEAD_WIDTH**-0.5, bias=bias)
        mixed = from_windows(mixed.swapaxes(-3, -2).reshape(*windows.shape[:-1], channels), WINDOW, padded)
        mixed = crop(jnp.roll(mixed, tuple(shift), (-3, -2)), images.shape[-3:-1])
        return Linear(channels, name="output")(mixed)


def _relative_places() -> Int[np.ndarray, "pixels pixels"]:
    down, across = (axis[:, None] - axis + WINDOW - 1 for axis in np.mgrid[:WINDOW, :WINDOW].reshape(2, -1))
    return down * (2 * WINDOW - 1) + across


def _shift_mask(size: tuple[int, ...], shift: np.ndarray) -> Float[np.ndarray, "windows pixels pixels"]:
    """Returns a bias of -100 between two pixels of a window that only the roll has made neighbours."""
    rows, columns = (np.arange(length) >= length - moved for length, moved in zip(size, shift, strict=True))
    part = np.asarray(to_windows((2 * rows[:, None] + columns)[..., None], WINDOW))[0]
    return np.float32(-100) * (part != part.swapaxes(1, 2))


class Block(nn.Module):
    shifted: bool

    @nn.compact
    @execution.block
    def __call__(self, images: Images) -> Images:
        images += WindowAttention(self.shifted, name="attention")(LayerNorm(name="norm1")(images))
        hidden = Linear(4 * images.shape[-1], name="expand")(LayerNorm(name="norm2")(images))
        return images + Linear(images.shape[-1], name="project")(gelu(hidden))


class Merge(nn.Module):
    """Halves the size and doubles the channels, from each 2x2 cell's pixels, taken column by column."""

    @nn.compact
    def __call__(self, images: Images) -> Images:
        *batch, height, width, channels = (images := pad_to_multiple(images, 2)).shape
        cells = to_windows(images.swapaxes(-3, -2), 2).reshape(*batch, width // 2, height // 2, 4 * channels)
        return Conv(2 * channels, name="conv")(LayerNorm(name="norm")(cells.swapaxes(-3, -2)))


class SwinT(nn.Module):
    """Returns the output of each stage, the last one normalised."""

    @nn.compact
    def __call__(self, images: Images, after_stage: AfterStage = as_it_is) -> list[Images]:
        patches = Conv(96, 4, 4, padding="same", use_bias=True, name="stem")(pad_to_multiple(images, 4))
        images, stages = LayerNorm(name="stem_norm")(patches), []
        for stage, depth in enumerate(_DEPTHS, 1):
            if stage > 1:
                images = Merge(name=f"merge{stage}")(images)
            for block in range(depth):
                images = Block(shifted=block % 2 == 1, name=f"stage{stage}_{block}")(images)
            images = after_stage(stage, images)
            stages.append(images)
        return [*stages[:-1], LayerNorm(name="norm")(images)]

"""Implements Oquab et al., "DINOv2: Learning Robust Visual Features without Supervision" (2023).

Tokens are kept as an image one row high, with the class token first.
"""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp

from cdjax.models import execution
from cdjax.models.layers import LayerNorm, Linear, add_bias, gelu, kernel_init, ones, spread, zeros
from cdjax.models.network import Images, Network
from cdjax.models.ops import lowering, resize
from cdjax.models.ops.attention import padded, self_attention
from cdjax.models.ops.conv import linear
from cdjax.models.ops.rearrange import to_windows
from cdjax.runtime import require

WIDTHS = {"small": 384, "base": 768}
PATCH, DEPTH = 14, 12
TAPS = (2, 5, 8, 11)
"""A decoder gets the outputs of these blocks."""

_GRID, _HEAD_WIDTH = 37, 64
_Norm = functools.partial(LayerNorm, epsilon=1e-6)


def in_whole_patches(images: Images) -> Images:
    """Resizes the images to the nearest multiple of the patch, as UniMatch V2's evaluation does."""
    size = tuple(max(int(length / PATCH + 0.5), 1) * PATCH for length in images.shape[-3:-1])
    return images if size == images.shape[-3:-1] else resize.bilinear(images, size, align_corners=True)


class Stem(nn.Module):
    width: int

    @nn.compact
    def __call__(self, images: Images) -> Images:
        *batch, height, width, bands = images.shape
        kernel = self.param("kernel", kernel_init, (PATCH, PATCH, bands, self.width))
        first = self.param("class_token", zeros, (1, 1, self.width))
        positions = self.param("positions", kernel_init, (1, 1 + _GRID**2, self.width))
        self.param("mask_token", zeros, (1, self.width))  # Unused, but in every checkpoint.

        patches = to_windows(images, PATCH).reshape(*batch, 1, -1, PATCH**2 * bands)
        tokens = add_bias(self, linear(patches, kernel.reshape(1, 1, -1, self.width)))
        of_first, of_patches = jnp.split(positions, [1], axis=1)
        if (grid := (height // PATCH, width // PATCH)) != (_GRID, _GRID):
            # Meta's code adds 0.1 to each side against rounding, which moves the samples too.
            of_patches = resize.bicubic(of_patches.reshape(_GRID, _GRID, -1), grid, overshoot=0.1)
        tokens += spread(of_patches.reshape(-1, self.width), tokens)
        leading = jnp.broadcast_to(first + of_first, (*batch, 1, 1, self.width)).astype(tokens.dtype)
        return jnp.concatenate([leading, tokens], axis=-2)


class LayerScale(nn.Module):
    @nn.compact
    def __call__(self, layer: Linear, tokens: Images) -> Images:
        scale = self.param("scale", ones, (layer.features,))
        if lowering.target() == "gpu":
            # Scaling the kernel instead spares the gradient two passes over the tokens.
            return layer(tokens, jnp.asarray(scale))
        branch = layer(tokens)
        return branch * spread(scale, branch)


class Block(nn.Module):
    heads: int

    @nn.compact
    @execution.block
    def __call__(self, tokens: Images, count: int) -> Images:
        width = tokens.shape[-1]
        mixed = self_attention(Linear(3 * width, name="qkv")(_Norm(name="norm1")(tokens)), self.heads, count)
        tokens += LayerScale(name="gain1")(Linear(width, name="output"), mixed)
        hidden = gelu(Linear(4 * width, name="expand")(_Norm(name="norm2")(tokens)))
        return tokens + LayerScale(name="gain2")(Linear(width, name="project"), hidden)


class DINOv2(nn.Module):
    """Returns the patches' features after each block of `TAPS` and the final norm, as maps."""

    size: str = "small"

    @nn.compact
    def __call__(self, images: Images) -> list[Images]:
        width, images = WIDTHS[self.size], in_whole_patches(images)
        grid = [length // PATCH for length in images.shape[-3:-1]]
        tokens, norm, maps = Stem(width, name="stem")(images), _Norm(name="norm"), []
        count, tokens = tokens.shape[-2], padded(tokens)
        for index in range(DEPTH):
            tokens = Block(width // _HEAD_WIDTH, name=f"block{index}")(tokens, count)
            if index in TAPS:
                patches = norm(jax.lax.slice_in_dim(tokens, 1, count, axis=-2))
                maps.append(patches.reshape(*images.shape[:-3], *grid, width))
        return maps


class OnDINOv2(Network):
    """Holds the options of a network whose backbone is DINOv2."""

    size: str = "small"
    """Which DINOv2: "small" or "base"."""
    frozen_blocks: int = 0
    """How many of DINOv2's 12 blocks stay as pretrained."""

    smallest_crop = 2 * PATCH

    def __post_init__(self) -> None:
        self.require_choice("size", WIDTHS)
        cause = f"The network's frozen_blocks is {self.frozen_blocks}."
        require(0 <= self.frozen_blocks <= DEPTH, f"{cause} Give 0 to {DEPTH}.")
        super().__post_init__()

    @property
    def backbone_name(self) -> str:
        return f"dinov2_{self.size}"

    @property
    def frozen_layers(self) -> tuple[str, ...]:
        """Names the layers to freeze. No gradient reaches them, so nothing is stored for one."""
        blocks = [f"block{index}" for index in range(self.frozen_blocks)]
        layers = ["stem", *blocks, "norm"] if len(blocks) == DEPTH else ["stem", *blocks]
        return tuple(f"backbone.{layer}" for layer in layers) if blocks else ()

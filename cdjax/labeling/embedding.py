"""What a pretrained backbone sees in a picture, with no training of ours."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cdjax.imagery.bands import RGB
from cdjax.imagery.pairs import Image
from cdjax.models.backbones.dinov2 import DINOv2
from cdjax.models.backbones.efficientnet_lite import EfficientNetLite0
from cdjax.models.dpt import DPT
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import Network, Variables
from cdjax.models.normalization import Normalization
from cdjax.models.ops import resize
from cdjax.models.weights import hub, pretrained

_HALVED_FROM = 512
_SIDE_UNIT = 32
"""Sides are rounded to this, so that images of many sizes share a few compiled programs."""


class Embedding:
    def __init__(self, backbone: nn.Module, within: Network, weights: str) -> None:
        self._backbone = backbone
        self._variables = jax.device_put(
            pretrained.read_backbone(within, pretrained.locate(within, weights), len(RGB))
        )

    @classmethod
    def installed(cls, blocks: tuple[int, ...]) -> "Embedding":
        """Those blocks of EfficientNet-Lite0."""
        return cls(EfficientNetLite0(blocks), LiteFPN(), "imagenet")

    @classmethod
    def dinov2(cls, weights: str = "") -> "Embedding":
        return cls(DINOv2(), DPT(), hub.address(weights) or weights or "imagenet")

    def __call__(self, picture: Image) -> Float[np.ndarray, "h w channels"]:
        """The levels side by side. The cosine of two such features is the mean of the levels' cosines."""
        return np.concatenate(self.levels(picture), -1)

    def levels(self, picture: Image) -> list[Float[np.ndarray, "h w channels"]]:
        """Of 8-bit RGB. Each has unit length, and lies on the grid of the finest."""
        return jax.device_get(_levels(self._backbone, self._variables, picture))


def seen_size(width: int, height: int) -> list[int]:
    """To which a picture is resized first."""
    unit = _SIDE_UNIT * (2 if min(width, height) >= _HALVED_FROM else 1)
    return [max(round(side / unit), 1) * _SIDE_UNIT for side in (width, height)]


@functools.partial(jax.jit, static_argnums=0)
def _levels(backbone: nn.Module, variables: Variables, picture: jax.Array) -> list[jax.Array]:
    levels: list = backbone.apply(variables, Normalization(RGB.mean, RGB.std)(picture[None]))  # type: ignore[assignment]
    aligned = [resize.bilinear(level[0], levels[0].shape[1:3]) for level in levels]
    return [each / (jnp.linalg.norm(each, axis=-1, keepdims=True) + 1e-12) for each in aligned]

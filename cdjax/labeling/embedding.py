"""Describes pictures by the features of a frozen, pretrained backbone, and resamples such maps."""

import functools

import cv2
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cdjax.imagery.bands import RGB, Bands
from cdjax.imagery.pairs import Image, Raw
from cdjax.models.backbones.dinov2 import DINOv2
from cdjax.models.backbones.efficientnet_lite import EfficientNetLite0
from cdjax.models.dpt import DPT
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import Network, Normalization, Variables
from cdjax.models.ops import resize
from cdjax.models.weights import hub, pretrained

_HALVED_FROM = 512
_SIDE_UNIT = 32
"""Sides are rounded to a multiple of this, so that images of many sizes share a few compiled programs."""


class Embedding:
    def __init__(self, backbone: nn.Module, within: Network, weights: str) -> None:
        variables = pretrained.read_backbone(within, pretrained.locate(within, weights), len(RGB))
        self._backbone, self._variables = backbone, jax.device_put(variables)

    @classmethod
    def installed(cls, blocks: tuple[int, ...] = (4, 7, 10)) -> "Embedding":
        """Uses those blocks of EfficientNet-Lite0, whose weights are installed with cdjax."""
        return cls(EfficientNetLite0(blocks), LiteFPN(), "imagenet")

    @classmethod
    def dinov2(cls, weights: str = "") -> "Embedding":
        return cls(DINOv2(), DPT(), hub.address(weights) or weights or "imagenet")

    def __call__(self, picture: Image) -> Float[np.ndarray, "h w channels"]:
        """Concatenates the levels, so that the cosine of two features is the mean of their levels'."""
        return np.concatenate(self.levels(picture), -1)

    def levels(self, picture: Image) -> list[Float[np.ndarray, "h w channels"]]:
        """Returns each level's features of 8-bit RGB, at unit length and on the finest level's grid."""
        return jax.device_get(_levels(self._backbone, self._variables, picture))


def seen_size(width: int, height: int) -> list[int]:
    """Returns the width and height to which a picture is resized before it is embedded."""
    unit = _SIDE_UNIT * (2 if min(width, height) >= _HALVED_FROM else 1)
    return [max(round(side / unit), 1) * _SIDE_UNIT for side in (width, height)]


def pictures_of(raw: Raw, bands: Bands) -> list[Image]:
    """Returns both dates as 8-bit RGB."""
    return [bands.picture(bands.select(date, raw.valid)) for date in raw[:2]]


def resized(values: np.ndarray, height: int, width: int) -> np.ndarray:
    """Shrinks a map with any number of channels by averaging, or enlarges it bilinearly."""
    if values.shape[:2] == (height, width):
        return values
    how = cv2.INTER_AREA if len(values) > height or values.shape[1] > width else cv2.INTER_LINEAR
    # OpenCV averages areas of up to four channels only.
    planes = [cv2.resize(plane, (width, height), interpolation=how) for plane in cv2.split(values)]
    return cv2.merge(planes).reshape(height, width, *values.shape[2:])


def unit_length(features: np.ndarray) -> np.ndarray:
    return features / (np.linalg.norm(features, axis=-1, keepdims=True) + 1e-12)


@functools.partial(jax.jit, static_argnums=0)
def _levels(backbone: nn.Module, variables: Variables, picture: jax.Array) -> list[jax.Array]:
    levels: list = backbone.apply(variables, Normalization(RGB.mean, RGB.std)(picture[None]))  # type: ignore[assignment]
    aligned = [resize.bilinear(level[0], levels[0].shape[1:3]) for level in levels]
    return [each / (jnp.linalg.norm(each, axis=-1, keepdims=True) + 1e-12) for each in aligned]

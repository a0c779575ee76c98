"""The source that needs no download: SLIC superpixels, and EfficientNet-Lite0's features."""

import functools
from collections.abc import Callable

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import skimage.segmentation

from cdjax.imagery.bands import RGB
from cdjax.imagery.pairs import Image, Pair
from cdjax.models.backbones.efficientnet_lite import EfficientNetLite0
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import Images, Variables
from cdjax.models.normalization import Normalization
from cdjax.ops import resize
from cdjax.priors.regions import Regions
from cdjax.weights import pretrained

_BLOCKS = (4, 7, 10)
_PIXELS_IN_A_REGION = 256**2 // 100
_HALVED_FROM = 512
_SIDE_UNIT = 32
"""Sides are rounded to this, so that images of many sizes share a few compiled programs."""


class Superpixels:
    rules = {"distance": 57.0, "feature": 70.0}  # noqa: RUF012

    def __init__(self) -> None:
        self._variables = pretrained.read_backbone(
            LiteFPN(), pretrained.locate(LiteFPN(), "imagenet"), len(RGB)
        )

    @staticmethod
    def levels(variables: Variables, images: Images) -> list[jax.Array]:
        return EfficientNetLite0(_BLOCKS).apply(variables, images)  # type: ignore[return-value]

    def __call__(self, picture: Image, pair: Pair, date: str) -> Regions:
        size = picture.shape[1::-1]
        unit = _SIDE_UNIT * (2 if min(size) >= _HALVED_FROM else 1)
        seen = [max(round(side / unit), 1) * _SIDE_UNIT for side in size]
        small = cv2.resize(picture, seen, interpolation=cv2.INTER_AREA)
        features = _features(self.levels, self._variables, small)
        count = max(np.prod(seen) // _PIXELS_IN_A_REGION, 1)
        ids = skimage.segmentation.slic(small, count, sigma=1, start_label=1)
        ids = cv2.resize(ids.astype(np.int32), size, interpolation=cv2.INTER_NEAREST_EXACT)
        return Regions.certain(ids, np.asarray(features))


@functools.partial(jax.jit, static_argnums=0)
def _features(backbone: Callable, variables: Variables, picture: jax.Array) -> jax.Array:
    """Each block's have unit length, so that the cosine of all is the mean of the blocks' cosines."""
    levels = backbone(variables, Normalization(RGB.mean, RGB.std)(picture[None]))
    aligned = [resize.bilinear(level[0], levels[0].shape[1:3]) for level in levels]
    return jnp.concatenate(
        [each / (jnp.linalg.norm(each, axis=-1, keepdims=True) + 1e-12) for each in aligned], -1
    )

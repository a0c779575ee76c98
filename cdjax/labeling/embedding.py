"""Describes pictures by the features of a frozen, pretrained backbone, and compares two dates by them."""

import functools
import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import cv2
import diskcache
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt8

from cdjax.imagery import RGB, Bands, Image, Raw
from cdjax.models.backbones.dinov2 import DINOv2
from cdjax.models.backbones.efficientnet_lite import EfficientNetLite0
from cdjax.models.dpt import DPT
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import Network, Normalization, Variables
from cdjax.models.ops import resize
from cdjax.models.weights import hub, pretrained
from cdjax.runtime import progress
from cdjax.runtime.files import cache_folder
from cdjax.version import __version__

Pictures = UInt8[np.ndarray, "2 height width 3"]

_HALVED_FROM, _CACHE_BYTES, _MOST_POINTS = 512, 2**32, 20_000
_EMBEDDING = threading.Lock()
_SIDE_UNIT = 32
"""Sides are rounded to a multiple of this, so that images of many sizes share a few compiled programs."""


class Embedding:
    def __init__(self, backbone: nn.Module, within: Network, weights: str) -> None:
        variables = pretrained.read_backbone(within, pretrained.locate(within, weights), len(RGB))
        self._backbone, self._variables = backbone, jax.device_put(variables)
        self.name = f"{backbone} {weights}"

    @classmethod
    def installed(cls, blocks: tuple[int, ...] = (4, 7, 10)) -> "Embedding":
        """Uses those blocks of EfficientNet-Lite0, whose weights are installed with cdjax."""
        return cls(EfficientNetLite0(blocks), LiteFPN(), "imagenet")

    @classmethod
    def dinov2(cls, weights: str = "") -> "Embedding":
        return cls(DINOv2(), DPT(), hub.address(weights) or weights or "imagenet")

    def __call__(self, picture: Image) -> Float[np.ndarray, "h w channels"]:
        """Concatenates the levels at unit length, so that two features' cosine is the mean of the levels'."""
        return np.asarray(_features(self._backbone, self._variables, picture))


class Comparer:
    """Describes dates by `count` principal components, in up to `most` cells a side, and caches that."""

    def __init__(self, embedding: Embedding, sample: Sequence[Pictures], count: int, most: int) -> None:
        self._embedding, self._most, self._embedded = embedding, most, dict[str, np.ndarray]()
        self._cache = diskcache.Cache(cache_folder() / "features", size_limit=_CACHE_BYTES)
        essence = (__version__, embedding.name, count, most, *map(_digest, sample))
        self._recipe = _digest(ascii(essence).encode())
        self._mean, self._axes = self._cached("components", lambda: self._components(sample, count))

    def __call__(self, pictures: Pictures) -> Float[np.ndarray, "h w channels"]:
        """Returns the earlier date's components, the later one's, and last the angle between the dates."""

        def compare() -> np.ndarray:
            before, after = self._embedded.pop(key) if key in self._embedded else self._embed(pictures)
            angle = np.arccos(np.einsum("hwc,hwc->hw", before, after).clip(-1, 1))
            components = [date @ self._axes - self._mean for date in (before, after)]
            return np.dstack([*components, angle]).astype("f2")

        return self._cached(key := _digest(pictures), compare)

    def _cached(self, name: str, compute: Callable[[], Any]) -> Any:
        """Computes in one thread at a time, since one fills the cores. What is cached never waits."""
        if (value := self._cache.get(key := self._recipe + name)) is None:
            with _EMBEDDING:
                if (value := self._cache.get(key)) is None:
                    self._cache[key] = value = compute()
        return value

    def _components(self, sample: Sequence[Pictures], count: int) -> tuple[np.ndarray, np.ndarray]:
        first = progress.track(sample, "Looking at the first tiles", len(sample))
        self._embedded = {_digest(pictures): self._embed(pictures) for pictures in first}
        cells = [each.reshape(-1, each.shape[-1]) for each in self._embedded.values()]
        points = np.concatenate([each[:: -(-len(each) * len(cells) // _MOST_POINTS)] for each in cells])
        axes = np.linalg.eigh(np.cov(points.T, dtype="f4"))[1][:, -count:].copy()
        return points.mean(0) @ axes, axes

    def _embed(self, pictures: Pictures) -> np.ndarray:
        dates = map(self._embedding, pictures)
        both = np.stack([resized(each, *np.minimum(each.shape[:2], self._most)) for each in dates])
        return both / (np.linalg.norm(both, axis=-1, keepdims=True) + 1e-12)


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


def _digest(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()


@functools.partial(jax.jit, static_argnums=0)
def _features(backbone: nn.Module, variables: Variables, picture: jax.Array) -> jax.Array:
    levels: list = backbone.apply(variables, Normalization(RGB.mean, RGB.std)(picture[None]))  # type: ignore[assignment]
    aligned = [resize.bilinear(level[0], levels[0].shape[1:3]) for level in levels]
    return jnp.dstack([each / (jnp.linalg.norm(each, axis=-1, keepdims=True) + 1e-12) for each in aligned])

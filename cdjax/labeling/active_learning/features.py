"""Each tile as a grid of cells, described by pretrained backbones. Descriptions are kept on disk."""

import functools
import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import cv2
import diskcache
import numpy as np
from jaxtyping import Bool, Float

from cdjax.data.ground import SIDE
from cdjax.imagery.bands import Bands
from cdjax.imagery.pairs import Pair
from cdjax.labeling.embedding import Embedding
from cdjax.models.weights import hub, pretrained
from cdjax.runtime import devices, progress
from cdjax.runtime.errors import UserError
from cdjax.runtime.files import cache_folder
from cdjax.runtime.findings import warning
from cdjax.version import __version__

T = TypeVar("T")

CELLS = 18
"""Along a tile's side. A cell is one of DINOv2's patches."""
_BLOCKS = (4, 7, 10)
_COMPONENTS, _TILES_FOR_COMPONENTS = 64, 24


class Description(NamedTuple):
    dates: Float[np.ndarray, "cells cells 2 channels"]
    """The main components of each date's features."""
    angles: Float[np.ndarray, "cells cells levels"]
    """Between the dates, at each level of the backbones."""
    valid: Bool[np.ndarray, "cells cells"]


class Describer:
    """The components are those of the first of `tiles`."""

    def __init__(self, tiles: Sequence[Pair], bands: Bands) -> None:
        self._bands, self._sample, self._has_dinov2 = bands, tiles[:_TILES_FOR_COMPONENTS], _can_get_dinov2()
        self._cache, self._lock = diskcache.Cache(cache_folder() / "features"), threading.Lock()
        self._recipe = (__version__, self._has_dinov2, bands, [tile.stamp() for tile in self._sample])
        self._embedded: dict[Pair, Description] = {}
        self._mean, self._axes = self._kept("components", self._find_components)

    def __call__(self, tile: Pair) -> Description:
        def reduce() -> tuple[np.ndarray, ...]:
            dates, angles, valid = self._embedded.pop(tile) if tile in self._embedded else self._embed(tile)
            return ((dates - self._mean) @ self._axes).astype(np.float16), angles, valid

        return Description(*self._kept(tile.stamp(), reduce))

    def _kept(self, name: str, compute: Callable[[], T]) -> T:
        key = hashlib.sha256(ascii((self._recipe, name)).encode()).digest()
        if (value := self._cache.get(key)) is None:
            self._cache[key] = value = compute()
        return value

    def _find_components(self) -> tuple[np.ndarray, np.ndarray]:
        sample = progress.track(self._sample, "Looking at the first tiles", len(self._sample))
        self._embedded = {tile: self._embed(tile) for tile in sample}
        points = np.concatenate([each.dates.reshape(2 * CELLS**2, -1) for each in self._embedded.values()])
        points -= (mean := points.mean(0))
        return mean, np.linalg.eigh(points.T @ points)[1][:, : -_COMPONENTS - 1 : -1].copy()

    @functools.cached_property
    def _backbones(self) -> list[Embedding]:
        devices.enable_compile_cache()
        return [Embedding.installed(_BLOCKS), *([Embedding.dinov2()] if self._has_dinov2 else [])]

    def _embed(self, tile: Pair) -> Description:
        def levels(date: np.ndarray) -> list[np.ndarray]:
            picture = _resized(self._bands.picture(self._bands.select(date, raw.valid)), SIDE)
            return [
                _unit(_resized(level, CELLS)) for each in self._backbones for level in each.levels(picture)
            ]

        with self._lock:  # The page describes tiles from several threads, and one already fills the cores.
            raw = tile.read()
            before, after = levels(raw.before), levels(raw.after)
        cosines = np.stack([(one * other).sum(-1) for one, other in zip(before, after, strict=True)], -1)
        valid = (
            np.ones((CELLS, CELLS)) if raw.valid is None else _resized(raw.valid.astype(np.float32), CELLS)
        )
        dates = np.stack([np.concatenate(before, -1), np.concatenate(after, -1)], -2)
        return Description(dates, np.arccos(cosines.clip(-1, 1)), valid > 0.9)


def _can_get_dinov2() -> bool:
    try:
        hub.get(str(pretrained.SOURCES["dinov2_small"].on_hub))
    except UserError as error:
        cause = "The map is made without DINOv2, and so is less accurate."
        progress.say(warning("no_dinov2", cause, str(error)))
        return False
    return True


def _resized(values: np.ndarray, side: int) -> np.ndarray:
    if values.shape[:2] == (side, side):
        return values
    how = cv2.INTER_AREA if max(values.shape[:2]) > side else cv2.INTER_LINEAR
    planes = cv2.split(values)  # OpenCV averages areas of up to four channels only.
    return cv2.merge([cv2.resize(plane, (side, side), interpolation=how) for plane in planes])


def _unit(features: np.ndarray) -> np.ndarray:
    return features / (np.linalg.norm(features, axis=-1, keepdims=True) + 1e-12)

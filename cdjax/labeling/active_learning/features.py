"""Describes each tile as a grid of cells by pretrained backbones, and caches the descriptions on disk."""

import functools
import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import diskcache
import numpy as np
from jaxtyping import Bool, Float

from cdjax.data.ground import SIDE
from cdjax.imagery.bands import Bands
from cdjax.imagery.pairs import Image, Pair
from cdjax.labeling.embedding import Embedding, pictures_of, resized, unit_length
from cdjax.models.weights import hub, pretrained
from cdjax.runtime import devices, progress
from cdjax.runtime.errors import UserError, warning
from cdjax.runtime.files import cache_folder
from cdjax.version import __version__

T = TypeVar("T")

CELLS = 18
"""A tile has this many cells along each side. A cell is one of DINOv2's patches."""
_COMPONENTS, _TILES_FOR_COMPONENTS = 64, 24


class Description(NamedTuple):
    dates: Float[np.ndarray, "cells cells 2 channels"]
    """Each date's features are reduced to their principal components."""
    angles: Float[np.ndarray, "cells cells levels"]
    """An angle lies between the two dates' features, at one level of a backbone."""
    valid: Bool[np.ndarray, "cells cells"]


class Describer:
    """Describes any tile, by the principal components of the first few of `tiles`."""

    def __init__(self, tiles: Sequence[Pair], bands: Bands) -> None:
        self._bands, self._sample, self._has_dinov2 = bands, tiles[:_TILES_FOR_COMPONENTS], _can_get_dinov2()
        self._cache, self._lock = diskcache.Cache(cache_folder() / "features"), threading.Lock()
        self._recipe = (__version__, self._has_dinov2, bands, [tile.stamp() for tile in self._sample])
        self._embedded: dict[Pair, Description] = {}
        self._mean, self._axes = self._cached("components", self._find_components)

    def __call__(self, tile: Pair) -> Description:
        def reduce() -> tuple[np.ndarray, ...]:
            dates, angles, valid = self._embedded.pop(tile) if tile in self._embedded else self._embed(tile)
            return ((dates - self._mean) @ self._axes).astype(np.float16), angles, valid

        return Description(*self._cached(tile.stamp(), reduce))

    def _cached(self, name: str, compute: Callable[[], T]) -> T:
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
        return [Embedding.installed(), *([Embedding.dinov2()] if self._has_dinov2 else [])]

    def _embed(self, tile: Pair) -> Description:
        def levels(picture: Image) -> list[np.ndarray]:
            found = [level for each in self._backbones for level in each.levels(resized(picture, SIDE, SIDE))]
            return [unit_length(resized(level, CELLS, CELLS)) for level in found]

        with self._lock:  # The page describes tiles from several threads, and one already fills the cores.
            before, after = map(levels, pictures_of(raw := tile.read(), self._bands))
        cosines = np.stack([(one * other).sum(-1) for one, other in zip(before, after, strict=True)], -1)
        dates = np.stack([np.concatenate(before, -1), np.concatenate(after, -1)], -2)
        valid = np.ones((CELLS, CELLS)) if raw.valid is None else raw.valid.astype(np.float32)
        return Description(dates, np.arccos(cosines.clip(-1, 1)), resized(valid, CELLS, CELLS) > 0.9)


def _can_get_dinov2() -> bool:
    try:
        hub.get(str(pretrained.SOURCES["dinov2_small"].on_hub))
    except UserError as error:
        cause = "The map is made without DINOv2, and so is less accurate."
        progress.say(warning("no_dinov2", cause, str(error)))
        return False
    return True

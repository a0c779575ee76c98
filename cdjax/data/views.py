"""Makes a training example from a pair. It knows nothing of the model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cdjax.data import photometric
from cdjax.data.dataset import Dataset
from cdjax.data.geometry import RandomCrop, shrink
from cdjax.data.pairs import IGNORED, Image, Pair, Pixels

VIEWS: dict[str, Callable[..., Image]] = {
    "weak": lambda image, random: image,
    "strong": photometric.strong,
    "mild": lambda image, random: photometric.jitter(image, 0.2, random),
    "harsh": lambda image, random: photometric.strong(photometric.jitter(image, 0.4, random), random),
    "jittered": photometric.jitter_and_blur,
    "jittered_again": photometric.jitter_and_blur,
}
"""The views that a method may ask for. Each is drawn from the weak one, for each date on its own."""

_CACHE_BYTES = 256 * 2**20


@dataclasses.dataclass
class Examples:
    dataset: Dataset
    downscale: int
    crop: RandomCrop
    color_jitter: float
    views: tuple[str, ...]
    blur_chance: float = 0.0
    _cache: dict[Pair, Pixels] = dataclasses.field(default_factory=dict, init=False)
    _cached_bytes: int = dataclasses.field(default=0, init=False)

    def labeled(self, pair: Pair, random: np.random.Generator) -> dict[str, Any]:
        def vary(image: Image) -> Image:
            image = photometric.jitter(image, self.color_jitter, random)
            blurs = self.blur_chance and random.random() < self.blur_chance
            return photometric.blur(image, random.uniform(0.1, 1)) if blurs else image

        pixels = self.crop(self._read(pair), random)
        return {**self._recolor(pixels, vary), "label": pixels.label}

    def unlabeled(self, pair: Pair, random: np.random.Generator) -> dict[str, Any]:
        pixels = self.crop(self._read(pair), random)
        views = {
            name: self._recolor(pixels, functools.partial(VIEWS[name], random=random)) for name in self.views
        }
        return {**views, "valid": pixels.label != IGNORED}

    def _recolor(self, pixels: Pixels, operation: Callable[[Image], Image]) -> dict[str, Image]:
        dates = {"before": pixels.before, "after": pixels.after}
        return {
            date: photometric.in_bytes(operation, image, self.dataset.bands) for date, image in dates.items()
        }

    def _read(self, pair: Pair) -> Pixels:
        # The cache keeps what came first: under shuffled epochs, evicting would gain nothing.
        if pair in self._cache:
            return self._cache[pair]
        pixels = shrink(self.dataset.read(pair), self.downscale)
        size = sum(array.nbytes for array in pixels)
        if self._cached_bytes + size <= _CACHE_BYTES:
            self._cache[pair] = pixels
            self._cached_bytes += size
        return pixels

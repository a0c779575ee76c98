"""Makes a training example from a pair. It knows nothing of the model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cdjax.data.batches import photometric
from cdjax.data.batches.geometry import RandomCrop, shrink, thin_out
from cdjax.data.dataset import Dataset
from cdjax.data.prior_files import PriorFolder, renumbered
from cdjax.imagery.pairs import CHANGED, IGNORED, Image, Pair, Pixels

VIEWS: dict[str, Callable[..., Image]] = {
    "weak": lambda image, random: image,
    "strong": photometric.strong,
    "mild": lambda image, random: photometric.jitter(image, 0.2, random),
    "harsh": lambda image, random: photometric.strong(photometric.jitter(image, 0.4, random), random),
    "tinted": lambda image, random: photometric.tint(photometric.jitter(image, 0.5, random), 0.125, random),
    "jittered": photometric.jitter_and_blur,
    "jittered_again": photometric.jitter_and_blur,
}
"""The views that a method may ask for. Each is drawn from the weak one, for each date on its own."""

_PADDING = {"prior": IGNORED, "regions": 0}
_CACHE_BYTES = 256 * 2**20
_ENOUGH_CHANGE, _REDRAWS = 0.01, 10


@dataclasses.dataclass
class Examples:
    dataset: Dataset
    downscale: int
    crop: RandomCrop
    color_jitter: float
    views: tuple[str, ...]
    blur_chance: float = 0.0
    priors: PriorFolder | None = None
    hints: tuple[str, ...] = ()
    """What unlabelled pairs bring from `priors`."""
    band_jitter: float = 0.0
    seek_change: float = 0.0
    _cache: dict[tuple[Pair, str], Any] = dataclasses.field(default_factory=dict, init=False)
    _cached_bytes: int = dataclasses.field(default=0, init=False)

    def labeled(self, pair: Pair, random: np.random.Generator) -> dict[str, Any]:
        def vary(image: Image) -> Image:
            image = photometric.jitter(image, self.color_jitter, random)
            image = photometric.tint(image, self.band_jitter, random)
            blurs = self.blur_chance and random.random() < self.blur_chance
            return photometric.blur(image, random.uniform(0.1, 1)) if blurs else image

        pixels = self.crop(self._read(pair), random)
        if self.seek_change and random.random() < self.seek_change:
            pixels = (
                self._of_any_class(random) if self.dataset.by_class else self._with_change(pixels, random)
            )
        return {**self._recolor(pixels, vary), "label": pixels.label}

    def _of_any_class(self, random: np.random.Generator) -> Pixels:
        """Each class is as likely as the others, so that a rare one is seen often."""
        number = sorted(self.dataset.by_class)[random.integers(len(self.dataset.by_class))]
        pairs, counts = zip(*self.dataset.by_class[number].items(), strict=True)
        return self.crop(
            self._read(pairs[random.choice(len(pairs), p=np.divide(counts, sum(counts)))]), random, number
        )

    def _with_change(self, pixels: Pixels, random: np.random.Generator) -> Pixels:
        """That crop or else the first of any labelled pair with enough change, or else the one with most."""

        def change(crop: Pixels) -> float:
            return float(np.mean(crop.label == CHANGED))

        pairs = self.dataset.splits.labeled
        for _ in range(_REDRAWS):
            if change(pixels) > _ENOUGH_CHANGE:
                break
            pixels = max(
                pixels, self.crop(self._read(pairs[random.integers(len(pairs))]), random), key=change
            )
        return pixels

    def unlabeled(self, pair: Pair, random: np.random.Generator) -> dict[str, Any]:
        maps = [(self._read_hint(pair, name), _PADDING[name]) for name in self.hints]
        pixels, moved = self.crop.with_maps(self._read(pair), maps, random)
        hints = dict(zip(self.hints, moved, strict=True))
        if "regions" in hints:
            hints["regions"] = renumbered(hints["regions"])
        views = {
            name: self._recolor(pixels, functools.partial(VIEWS[name], random=random)) for name in self.views
        }
        return {**views, **hints, "valid": pixels.label != IGNORED}

    def _recolor(self, pixels: Pixels, operation: Callable[[Image], Image]) -> dict[str, Image]:
        dates = {"before": pixels.before, "after": pixels.after}
        return {
            date: photometric.in_bytes(operation, image, self.dataset.bands) for date, image in dates.items()
        }

    def _read(self, pair: Pair) -> Pixels:
        return self._cached(pair, "pixels", lambda: shrink(self.dataset.read(pair), self.downscale))

    def _read_hint(self, pair: Pair, name: str) -> np.ndarray:
        assert self.priors
        read = self.priors.read
        return self._cached(pair, name, lambda: (thin_out(read(pair, name), self.downscale),))[0]

    def _cached(self, pair: Pair, name: str, read: Callable[[], tuple[np.ndarray, ...]]) -> Any:
        # The cache keeps what came first: under shuffled epochs, evicting would gain nothing.
        if (pair, name) in self._cache:
            return self._cache[pair, name]
        arrays = read()
        size = sum(array.nbytes for array in arrays)
        if self._cached_bytes + size <= _CACHE_BYTES:
            self._cache[pair, name] = arrays
            self._cached_bytes += size
        return arrays

"""Makes a training example from a pair. It knows nothing of the model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cdjax.data.batches import geometry, photometric
from cdjax.data.batches.cache import DecodedCache
from cdjax.data.batches.geometry import Anchors, Crop, RandomCrop
from cdjax.data.dataset import Dataset
from cdjax.data.prior_files import PriorFolder, renumbered
from cdjax.data.settings import DataSettings
from cdjax.imagery import CHANGED, IGNORED, Image, Label, Pair, Pixels

VIEWS: dict[str, Callable[..., Image]] = {
    "weak": lambda image, random: image,
    "strong": photometric.strong,
    "mild": lambda image, random: photometric.jitter(image, 0.2, random),
    "harsh": lambda image, random: photometric.strong(photometric.jitter(image, 0.4, random), random),
    "tinted": lambda image, random: photometric.tint(photometric.jitter(image, 0.5, random), 0.125, random),
    "jittered": photometric.jitter_and_blur,
    "jittered_again": photometric.jitter_and_blur,
}
"""A method may ask for these views. Each is drawn from the weak one, for each date on its own."""

_PADDING = {"prior": IGNORED, "regions": 0}
_ENOUGH_CHANGE, _REDRAWS = 0.01, 10


class _Drawn(NamedTuple):
    """Holds a crop and its label. The images cost far more, and are cut only if the crop is kept."""

    crop: Crop
    label: Label
    source: Pixels

    def change(self) -> float:
        return np.count_nonzero(self.label == CHANGED) / self.label.size


@dataclasses.dataclass
class Examples:
    """Draws labelled and unlabelled examples from a dataset's pairs."""

    dataset: Dataset
    downscale: int
    crop: RandomCrop
    data: DataSettings
    views: tuple[str, ...]
    priors: PriorFolder | None = None
    hints: tuple[str, ...] = ()
    """Names the maps that unlabelled pairs bring from `priors`."""
    redraws: bool = False
    """Each unlabelled pair also brings a second draw of itself, with another crop."""
    cache: DecodedCache = dataclasses.field(default_factory=DecodedCache, init=False)

    def labeled(self, pair: Pair, random: np.random.Generator) -> dict[str, Any]:
        def sigma() -> float:
            blurs = self.data.blur_chance and random.random() < self.data.blur_chance
            return random.uniform(0.1, 1) if blurs else 0

        def vary(image: Image) -> Image:
            image = photometric.jitter(image, self.data.color_jitter, random)
            image = photometric.tint(image, self.data.band_jitter, random)
            return photometric.blur(image, own) if (own := sigma() if shared is None else shared) else image

        drawn, shared = self._draw(pair, random), sigma() if self.data.blur_dates_alike else None
        if self.data.seek_change and random.random() < self.data.seek_change:
            has_classes = self.dataset.encoding.classes and self.dataset.by_class
            drawn = self._of_any_class(random) if has_classes else self._with_change(drawn, random)
        return {**self._recolor(self._dates(drawn), vary), "label": drawn.label}

    def _of_any_class(self, random: np.random.Generator) -> _Drawn:
        """Draws a crop of a class. All classes are equally likely, so that a rare one is seen often."""
        number = sorted(self.dataset.by_class)[random.integers(len(self.dataset.by_class))]
        pairs, counts = zip(*self.dataset.by_class[number].items(), strict=True)
        return self._draw(pairs[random.choice(len(pairs), p=np.divide(counts, sum(counts)))], random, number)

    def _with_change(self, drawn: _Drawn, random: np.random.Generator) -> _Drawn:
        """Draws from any labelled pair until a crop has enough change, and else keeps the one with most."""
        pairs = self.dataset.splits.labeled
        for _ in range(_REDRAWS):
            if drawn.change() > _ENOUGH_CHANGE:
                break
            drawn = max(drawn, self._draw(pairs[random.integers(len(pairs))], random), key=_Drawn.change)
        # Change may be so rare that chance hardly ever finds it.
        return drawn if drawn.change() or not self.dataset.by_class else self._of_any_class(random)

    def unlabeled(self, pair: Pair, random: np.random.Generator) -> dict[str, Any]:
        example = self._unlabeled(pair, random)
        return example | {"redrawn": self._unlabeled(pair, random)} if self.redraws else example

    def _unlabeled(self, pair: Pair, random: np.random.Generator) -> dict[str, Any]:
        drawn = self._draw(pair, random)
        hints = {name: drawn.crop.map(self._read_hint(pair, name), _PADDING[name]) for name in self.hints}
        if "regions" in hints:
            hints["regions"] = renumbered(hints["regions"])
        dates = self._dates(drawn)
        known = VIEWS | {"strong": functools.partial(photometric.strong, cutout=self.data.cutout_size)}
        changes = {name: functools.partial(known[name], random=random) for name in self.views}
        views = {name: self._recolor(dates, change) for name, change in changes.items()}
        return {**views, **hints, "valid": drawn.label != IGNORED}

    def _draw(self, pair: Pair, random: np.random.Generator, holding: int | None = None) -> _Drawn:
        """Draws a crop, with a pixel of the class `holding` if one is given."""
        pixels, anchors, by_class = self.cache.get(pair, lambda: self._decode(pair))
        crop = self.crop.draw(pixels.label.shape, by_class.get(holding, anchors), random)
        return _Drawn(crop, crop.map(pixels.label, self.crop.fill_label), pixels)

    def _dates(self, drawn: _Drawn) -> dict[str, Image]:
        dates = {"before": drawn.source.before, "after": drawn.source.after}
        return {date: drawn.crop.image(image, self.crop.fill) for date, image in dates.items()}

    def _recolor(self, dates: dict[str, Image], operation: Callable[[Image], Image]) -> dict[str, Image]:
        bands = self.dataset.bands
        return {date: photometric.in_bytes(operation, image, bands) for date, image in dates.items()}

    def _decode(self, pair: Pair) -> tuple[Pixels, Anchors, dict[int | None, Anchors]]:
        """Returns a pair at the scale of training, and its anchors, which take a pass over the label."""
        pixels = Pixels(*map(np.ascontiguousarray, geometry.shrink(self.dataset.read(pair), self.downscale)))
        classes = [number for number, pairs in self.dataset.by_class.items() if pair in pairs]
        by_class: dict = {number: geometry.anchors_in(pixels.label == number) for number in classes}
        return pixels, geometry.anchors_of_sparse(pixels.label), by_class

    def _read_hint(self, pair: Pair, name: str) -> np.ndarray:
        assert self.priors
        read = self.priors.read
        return self.cache.get((pair, name), lambda: geometry.thin_out(read(pair, name), self.downscale))

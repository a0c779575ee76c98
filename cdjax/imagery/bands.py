"""Records which bands and values a model was trained on, and brings other dates into that form."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from cdjax.imagery.metadata import STANDARDIZED, Conversion, Metadata, conversion
from cdjax.imagery.pairs import Image, Raw, Valid
from cdjax.imagery.readers import band_names
from cdjax.imagery.readers.sensors import TOP_OF_ATMOSPHERE
from cdjax.imagery.reconciling import units
from cdjax.imagery.reconciling.dates import TOLERATED_RESOLUTION
from cdjax.runtime import Finding, UserError, require, warning

_TOLERATED_FACTOR, _TOLERATED_FACTOR_IN_OTHER_TYPE = 30, 4
"""Values may be this many times larger or smaller than in training. Another dtype hints at other units."""


class Moments(NamedTuple):
    """The moments are sums and extremes over the valid pixels, with a value for each band."""

    pixels: int
    total: Sequence[float]
    squares: Sequence[float]
    low: Sequence[float]
    high: Sequence[float]

    def merge(self, other: "Moments") -> "Moments":
        joins = (np.add, np.add, np.minimum, np.maximum)
        merged = (join(a, b).tolist() for join, a, b in zip(joins, self[1:], other[1:], strict=True))
        return Moments(self.pixels + other.pixels, *merged)

    def select(self, numbers: Sequence[int]) -> "Moments":
        return Moments(self.pixels, *([column[number - 1] for number in numbers] for column in self[1:]))


def measure(image: Image, valid: Valid) -> Moments:
    mask = None if valid is None else valid.view(np.uint8)
    pixels = image[..., 0].size if valid is None else int(valid.sum())
    rows = []
    for band in np.ascontiguousarray(image.transpose(2, 0, 1)):
        mean, std = (each.item() for each in cv2.meanStdDev(band, mask=mask))
        extremes = cv2.minMaxLoc(band, mask)[:2] if pixels else (np.inf, -np.inf)
        rows.append((mean * pixels, (std**2 + mean**2) * pixels, *extremes))
    return Moments(pixels, *zip(*rows, strict=True))


@dataclasses.dataclass(frozen=True)
class Bands:
    numbers: tuple[int, ...]
    """The chosen bands are counted from 1, as in GDAL."""
    available: int
    """The files have this many bands, not counting transparency."""
    dtype: str
    mean: tuple[float, ...]
    std: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    """Augmentation and pictures take `low` for black and `high` for white."""
    metadata: Metadata | None = dataclasses.field(default=None, compare=False)
    """The metadata is that of the chosen bands. Older saved models have none."""

    def __len__(self) -> int:
        return len(self.numbers)

    def __str__(self) -> str:
        every = self.numbers == tuple(range(1, self.available + 1))
        chosen = "" if every else f"{','.join(map(str, self.numbers))} of "
        return f"{chosen}{self.available} bands of {self.dtype}"

    @property
    def is_photograph(self) -> bool:
        return self.dtype == "uint8" and len(self) == 3

    @property
    def is_standardized(self) -> bool:
        return bool(self.metadata and self.metadata.level == STANDARDIZED)

    def in_unit_range(self) -> "Bands":
        """Returns these bands with the mean and deviation that normalise black to -1 and white to 1."""
        mean, std = np.add(self.high, self.low) / 2, np.subtract(self.high, self.low) / 2
        return dataclasses.replace(self, mean=tuple(mean.tolist()), std=tuple(std.tolist()))

    def select(self, image: Image, valid: Valid) -> Image:
        """Returns the chosen bands, filled with their means where there is no data."""
        if self.numbers != tuple(range(1, image.shape[-1] + 1)):
            image = image.take([number - 1 for number in self.numbers], axis=-1)
        if valid is None:
            return image
        return np.where(valid[..., None], image, np.array(self.mean).astype(image.dtype))

    def to_bytes(self, image: Image) -> Image:
        if image.dtype == np.uint8:
            return image
        levels = (image - np.array(self.low, np.float32)) / self.grey_level
        return np.clip(levels + 0.5, 0, 255).astype(np.uint8)

    @property
    def grey_level(self) -> np.ndarray:
        """Returns the size of one step of `to_bytes`, in the files' units."""
        return (np.subtract(self.high, self.low) / 255).astype(np.float32)

    def picture(self, image: Image) -> Image:
        """Returns 8-bit RGB to look at. Twelve or thirteen unnamed bands are taken for Sentinel-2's."""
        names = self.metadata.colors if self.metadata else ()
        shown = [3, 2, 1] if len(self) in (12, 13) else [0, 1, 2] if len(self) >= 3 else [0, 0, 0]
        if set(band_names.RGB) <= set(names) and not self.is_photograph:
            shown = [names.index(color) for color in band_names.RGB]
        return self.to_bytes(image).take(shown, axis=-1)


RGB = Bands((1, 2, 3), 3, "uint8", (123.675, 116.28, 103.53), (58.395, 57.12, 57.375), (0,) * 3, (255,) * 3)
"""8-bit colour keeps ImageNet's mean and deviation, as in the papers."""


def describe_bands(
    numbers: tuple[int, ...], available: int, dtype: str, measured: Iterable[Moments]
) -> Bands:
    if dtype == "uint8" and len(numbers) == 3:
        return dataclasses.replace(RGB, numbers=numbers, available=available)
    chosen = (each.select(numbers) for each in measured)
    pixels, total, squares, least, most = functools.reduce(Moments.merge, chosen)
    mean = np.divide(total, pixels)
    std = np.sqrt(np.maximum(np.divide(squares, pixels) - mean**2, 0))
    std[np.equal(least, most) | (std == 0)] = 1
    # With the extremes as limits, one cloud would leave the land only a few grey levels.
    low, high = np.maximum(mean - 3 * std, least), np.minimum(mean + 3 * std, most)
    high = np.where(high > low, high, low + 1)
    if dtype == "uint8":
        low, high = np.zeros_like(low), np.full_like(high, 255)
    mean, std, low, high = (tuple(column.tolist()) for column in (mean, std, low, high))
    return Bands(numbers, available, dtype, mean, std, low, high)


def parse_numbers(key: str, text: str) -> tuple[int, ...]:
    words = text.strip("()[]").replace(",", " ").split()
    if not all(word.isdecimal() and int(word) for word in words):
        raise UserError(f"{key} is '{text}'. Give band numbers from 1 with commas, as in 4,3,2.")
    return tuple(map(int, words))


@dataclasses.dataclass(frozen=True)
class ModelInput:
    trained: Bands
    numbers: Sequence[int] | None = None
    """The caller chose these bands, counted from 1."""
    scale: float | None = None
    has_alpha: bool = False
    metadata: Metadata | None = None
    """This is the metadata of the dates, and not of the training data."""

    def __post_init__(self) -> None:
        if self.scale is not None:
            require(0 < self.scale < math.inf, f"The scale is {self.scale}. Give a factor above 0.")

    def __call__(self, raw: Raw) -> tuple[Image, Image]:
        return self._fit(raw.before, raw.valid), self._fit(raw.after, raw.valid)

    def notes(self) -> list[Finding]:
        """Returns what is converted or differs from training, and refuses an unknown order of colours."""
        if not self.metadata:
            return []
        known = self.trained.metadata or Metadata(len(self.trained), self.trained.dtype)
        if self.trained.is_standardized != (self.metadata.level == STANDARDIZED):
            remedy = "Set --config.data.standardize as in training, and average only models that agree in it."
            raise UserError(f"Either the model or these images are standardised, and not both. {remedy}")
        notes = self._by_name.findings("The pair") + self._units.findings("The pair")
        own, trained = self.metadata.pixel_size, known.pixel_size
        if own and trained and max(own / trained, trained / own) > TOLERATED_RESOLUTION:
            cause = f"The pixels are {own:.3g} m wide, and this model was trained on {trained:.3g} m."
            notes.append(warning("pixel_size", cause, "`cdjax predict` resamples them by default."))
        notes += units.of_levels(known, self.metadata, "The model's data", "the pair")
        rgb = band_names.RGB
        own_colors = self.metadata.colors if set(rgb) <= set(self.metadata.colors) else self.metadata.tags
        numbers = [own_colors.index(color) + 1 for color in rgb if color in own_colors]
        assumes_rgb = self.trained.is_photograph and not (self.numbers or known.tags or known.names)
        require(
            numbers == sorted(numbers) or not assumes_rgb,
            f"The bands are {', '.join(own_colors)}, and the model does not record its order. "
            f"If that is red, green, blue, say --bands={','.join(map(str, numbers))}. "
            "If it is that of these images, say --bands=1,2,3.",
        )
        return notes

    def require_range(self, samples: Sequence[Raw], name: str) -> None:
        """Refuses values that are far larger or smaller than those of the other date, or of training."""
        usual, sizes = np.hypot(self.trained.mean, self.trained.std).mean(), {}
        for date in ("before", "after"):
            each = (_size(self._fit(getattr(raw, date), raw.valid), raw.valid) for raw in samples)
            sizes[date] = statistics.median([size for size in each if size] or [0])
        types = {date: {getattr(raw, date).dtype.name for raw in samples} for date in sizes}
        if set.union(*types.values()) != {"uint8"}:
            units.require_comparable(sizes["before"], sizes["after"], name)
        for date, size in sizes.items():
            same_type = types[date] == {self.trained.dtype} or bool(self.metadata and self._units.gains)
            most = _TOLERATED_FACTOR if same_type or self.scale else _TOLERATED_FACTOR_IN_OTHER_TYPE
            # Any 8-bit image suits an 8-bit model.
            if size and not (same_type and self.trained.dtype == "uint8" and self.scale is None):
                require(
                    max(size / usual, usual / size) <= most,
                    f"The values of {name} ({date}) are around {size:.3g}, and this model was trained on "
                    f"{self.trained.dtype} values around {usual:.3g}. Multiply them with --scale=FACTOR.",
                )

    @functools.cached_property
    def _by_name(self) -> Conversion:
        """Finds the model's bands among the dates', where both have names and the caller chose none."""
        own, known = self.metadata, self.trained.metadata
        if self.numbers or not (own and known):
            return Conversion()
        own, known = (each._replace(scales=(), offsets=()) for each in (own, known))
        return conversion(own, known, "the images", "the model", range(1, known.count + 1))

    @functools.cached_property
    def _units(self) -> Conversion:
        own, known = self.metadata, self.trained.metadata
        if self.scale is not None or not (own and known):
            return Conversion()
        is_landsat_level_1 = own.level == TOP_OF_ATMOSPHERE and own.sensor.startswith("Landsat")
        if is_landsat_level_1 and not (known.sensor or known.scales):
            return Conversion()  # A stored model that records no units has learnt the raw values.
        chosen = own.select(self._numbers(own.count + self.has_alpha))
        return conversion(chosen._replace(names=(), tags=()), known, "the images", "the model")

    def _numbers(self, count: int) -> tuple[int, ...]:
        """Returns which of `count` bands the model gets: the caller's, or by name, or as in training."""
        trained, own = self.trained, self.metadata
        fits = trained.available in (count, count - self.has_alpha) and max(trained.numbers) <= count
        is_selected = own and own.names and trained.metadata and own.names == trained.metadata.names
        as_in_training = fits and not is_selected
        by_name = [index + 1 for index in self._by_name.order]
        numbers = tuple(self.numbers or by_name or (trained.numbers if as_in_training else ()))
        if not numbers and len(trained) in (count, count - self.has_alpha):
            numbers = tuple(range(1, len(trained) + 1))
        example = ",".join(str(index % count + 1) for index in range(len(trained)))
        require(
            len(numbers) == len(trained) and set(numbers) <= set(range(1, count + 1)),
            f"This model takes {len(trained)} bands, and the image has {count}. "
            f"Choose them, counting from 1, as in --bands={example}.",
        )
        return numbers

    def _fit(self, image: Image, valid: Valid) -> Image:
        numbers, trained = self._numbers(image.shape[-1]), self.trained
        image = self._units(dataclasses.replace(trained, numbers=numbers).select(image, None))
        if self.scale is not None or image.dtype.name != trained.dtype:
            image = image.astype(np.float32) * np.float32(self.scale or 1)
        return dataclasses.replace(trained, numbers=tuple(range(1, len(trained) + 1))).select(image, valid)


def _size(image: Image, valid: Valid) -> float:
    """Returns the root mean square of a sample of rows, or 0 without data."""
    step = max(len(image) // 32, 1)
    values = image[::step] if valid is None else image[::step][valid[::step]]
    return math.sqrt(np.square(values, dtype=float).sum() / max(values.size, 1))

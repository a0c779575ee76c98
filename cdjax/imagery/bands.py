"""Records which bands of the files a model uses, and the statistics of their values."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Image, Valid
from cdjax.imagery.readers import band_names
from cdjax.runtime.errors import UserError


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

"""Brings reconciled dates into the form that a model was trained on, or says why they do not fit."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Sequence

import numpy as np

from cdjax.imagery.bands import Bands
from cdjax.imagery.metadata import Conversion, Metadata, conversion
from cdjax.imagery.pairs import Image, Raw, Valid
from cdjax.imagery.readers.band_names import RGB
from cdjax.imagery.readers.sensors import TOP_OF_ATMOSPHERE
from cdjax.imagery.reconciling import units
from cdjax.imagery.reconciling.dates import TOLERATED_RESOLUTION
from cdjax.runtime.errors import Finding, require, warning

_TOLERATED_FACTOR, _TOLERATED_FACTOR_IN_OTHER_TYPE = 30, 4
"""Values may be this many times larger or smaller than in training. Another dtype hints at other units."""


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
        notes = self._by_name.findings("The pair") + self._units.findings("The pair")
        own, trained = self.metadata.pixel_size, known.pixel_size
        if own and trained and max(own / trained, trained / own) > TOLERATED_RESOLUTION:
            cause = f"The pixels are {own:.3g} m wide, and this model was trained on {trained:.3g} m."
            notes.append(warning("pixel_size", cause, "`cdjax predict` resamples them by default."))
        notes += units.of_levels(known, self.metadata, "The model's data", "the pair")
        own_colors = self.metadata.colors if set(RGB) <= set(self.metadata.colors) else self.metadata.tags
        numbers = [own_colors.index(color) + 1 for color in RGB if color in own_colors]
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

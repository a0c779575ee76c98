"""Brings a caller's images into the form that a model was trained on, or says why they do not fit."""

import dataclasses
import math
import statistics
from collections.abc import Sequence

import numpy as np

from cdjax.errors import require
from cdjax.imagery.bands import Bands
from cdjax.imagery.pairs import Image, Raw, Valid

# How many times larger or smaller than in training values may be, by whether their number type is the same.
_TOLERATED_FACTOR = {False: 4, True: 30}


@dataclasses.dataclass(frozen=True)
class ModelInput:
    trained: Bands
    numbers: Sequence[int] | None = None
    """The bands that the caller chose, counted from 1."""
    scale: float | None = None
    has_alpha: bool = False

    def __post_init__(self) -> None:
        require(
            self.scale is None or 0 < self.scale < math.inf,
            f"The scale is {self.scale}. Give a factor above 0.",
        )

    def __call__(self, raw: Raw) -> tuple[Image, Image]:
        return self._fit(raw.before, raw.valid), self._fit(raw.after, raw.valid)

    def require_range(self, samples: Sequence[Raw], name: str) -> None:
        """Refuses values that are far larger or smaller than those of training, in either date."""
        usual = np.hypot(self.trained.mean, self.trained.std).mean()
        for date in ("before", "after"):
            images = [(getattr(raw, date), raw.valid) for raw in samples]
            sizes = [size for image, valid in images if (size := _size(self._fit(image, valid), valid))]
            same_type = all(image.dtype.name == self.trained.dtype for image, _ in images)
            # Any 8-bit image suits an 8-bit model.
            if sizes and not (same_type and self.trained.dtype == "uint8" and self.scale is None):
                size = statistics.median(sizes)
                require(
                    max(size / usual, usual / size) <= _TOLERATED_FACTOR[same_type or self.scale is not None],
                    f"The values of {name} ({date}) are around {size:.3g}, and this model was trained on "
                    f"{self.trained.dtype} values around {usual:.3g}. Multiply them with --scale=FACTOR.",
                )

    def _fit(self, image: Image, valid: Valid) -> Image:
        count, trained = image.shape[-1], self.trained
        as_in_training = trained.available in (count, count - self.has_alpha)
        as_in_training &= max(trained.numbers) <= count
        numbers = tuple(self.numbers or (trained.numbers if as_in_training else ()))
        if not numbers and len(trained) in (count, count - self.has_alpha):
            numbers = tuple(range(1, len(trained) + 1))
        example = ",".join(str(index % count + 1) for index in range(len(trained)))
        require(
            len(numbers) == len(trained) and set(numbers) <= set(range(1, count + 1)),
            f"This model takes {len(trained)} bands, and the image has {count}. "
            f"Choose them, counting from 1, as in --bands={example}.",
        )
        if self.scale is not None or image.dtype.name != trained.dtype:
            image = image.astype(np.float32) * np.float32(self.scale or 1)
        return dataclasses.replace(trained, numbers=numbers).select(image, valid)


def _size(image: Image, valid: Valid) -> float:
    """The root mean square of some rows, and 0 without data."""
    step = max(len(image) // 32, 1)
    values = image[::step] if valid is None else image[::step][valid[::step]]
    return math.sqrt(np.square(values, dtype=float).sum() / max(values.size, 1))

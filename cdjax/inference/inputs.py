"""Brings a caller's images into the form that a model was trained on, or says why they do not fit."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cdjax import progress
from cdjax.data.bands import Bands
from cdjax.data.file_pair import FilePair
from cdjax.data.pairs import Image, Valid, both_valid
from cdjax.data.readers.images import open_image
from cdjax.errors import require

ImageSource = Image | str | os.PathLike

# How many times larger or smaller than in training values may be, by whether their number type is the same.
_TOLERATED_FACTOR = {False: 4, True: 30}


def read_dates(
    before: ImageSource,
    after: ImageSource,
    trained: Bands,
    numbers: Sequence[int] | None,
    scale: float | None,
) -> tuple[Image, Image, Valid]:
    if isinstance(before, str | os.PathLike) and isinstance(after, str | os.PathLike):
        pair = FilePair(scene="", labeled=False, before=Path(before), after=Path(after))
        outline, (*dates, valid, _) = pair.outline(), pair.read()
        has_alpha = outline.has_alpha
        if outline.warped:
            progress.say(f"{after} is warped onto the grid of {before}.")
    else:
        (earlier, earlier_valid, has_alpha), (later, later_valid, _) = _read(before), _read(after)
        require(
            earlier.shape[:2] == later.shape[:2],
            f"The dates differ in shape: {earlier.shape} and {later.shape}.",
        )
        dates, valid = [earlier, later], both_valid(earlier_valid, later_valid)
    earlier, later = (_fit(image, valid, has_alpha, trained, numbers, scale) for image in dates)
    return earlier, later, valid


def _read(source: ImageSource) -> tuple[Image, Valid, bool]:
    if isinstance(source, str | os.PathLike):
        with open_image(Path(source)) as (file, _):
            return *file.read(file.grid.whole), file.has_alpha
    image = np.asarray(source)
    require(
        image.ndim in (2, 3) and image.size,
        f"An image must have the shape (height, width, bands), not {image.shape}.",
    )
    image = np.atleast_3d(image)
    return image, np.isfinite(image).all(-1) if image.dtype.kind == "f" else None, False


def _fit(
    image: Image,
    valid: Valid,
    has_alpha: bool,
    trained: Bands,
    numbers: Sequence[int] | None,
    scale: float | None,
) -> Image:
    count = image.shape[-1]
    if numbers is None and trained.available in (count, count - has_alpha):
        numbers = trained.numbers
    numbers = tuple(numbers or range(1, count + 1))
    require(
        len(numbers) == len(trained) and set(numbers) <= set(range(1, count + 1)),
        f"This model takes {len(trained)} bands, and the image has {count}. "
        "Choose them with bands=(1, 2, ...).",
    )
    if scale is not None:
        image = image * np.float32(scale)
    image = dataclasses.replace(trained, numbers=numbers).select(image, valid)

    step = max(len(image) // 256, 1)
    sample = image[::step] if valid is None else image[::step][valid[::step]]
    same_type = image.dtype.name == trained.dtype
    if sample.any() and not (same_type and trained.dtype == "uint8"):
        size, usual = (
            np.sqrt(np.square(sample, dtype=float).mean()),
            np.hypot(trained.mean, trained.std).mean(),
        )
        require(
            max(size / usual, usual / size) <= _TOLERATED_FACTOR[same_type or scale is not None],
            f"The image's values are around {size:.3g}, "
            f"and this model was trained on {trained.dtype} values around "
            f"{usual:.3g}. Multiply them with scale=FACTOR.",
        )
    return image if same_type else image.astype(np.float32)

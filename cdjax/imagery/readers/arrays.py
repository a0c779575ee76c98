"""Reads arrays in memory, and .npy files, as images."""

from pathlib import Path

import numpy as np

from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Image, Valid, Window, both_valid
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.image_file import ImageFile, damaged, kept_type
from cdjax.runtime.errors import require

SUFFIXES = {".npy"}


class ArrayImage(ImageFile):
    """Reads an array whose bands come last. NaN and masked values are nodata."""

    def __init__(self, image: np.ndarray, path: Path | None = None) -> None:
        require(
            image.ndim in (2, 3) and image.size and image.dtype.kind in "uif",
            f"{path or 'An image'} must be numbers of shape (height, width, bands), "
            f"not {image.dtype} of {image.shape}.",
        )
        self.path, self.grid = path or Path(f"an array {image.shape}"), Grid(*image.shape[:2])
        self._image = np.atleast_3d(image)
        self.metadata = Metadata(self._image.shape[-1], kept_type(image.dtype.name))

    def read(self, window: Window) -> tuple[Image, Valid]:
        part = self._image[window.slices]
        pixels = np.ascontiguousarray(part, self.metadata.dtype)
        valid = np.isfinite(pixels).all(-1) if part.dtype.kind == "f" else None
        if np.ma.is_masked(part):
            valid = both_valid(valid, ~np.asarray(np.ma.getmaskarray(part).any(-1)))
        return pixels, valid


def open_npy(path: Path) -> ArrayImage:
    """Opens a .npy file. The shorter of its first and last axes holds the bands."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise damaged(path, error) from None
    array = array.view(np.uint8) if array.dtype == bool else array
    has_bands_first = array.ndim == 3 and array.shape[0] < array.shape[2]
    return ArrayImage(array.transpose(1, 2, 0) if has_bands_first else array, path)

"""Defines the interface that every reader of images has, and its simplest form: an array."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Image, Valid, Window, both_valid
from cdjax.imagery.readers.grid import Grid
from cdjax.runtime import Finding, UserError, require

_MAX_PIXELS = 2**30
_KEPT_TYPES = ("uint8", "uint16", "int16", "float32")
"""OpenCV can warp these dtypes. All others are read as float32."""
SUFFIXES = {".npy"}


class ImageFile:
    path: Path
    grid: Grid
    """The image is read on this grid, which need not be its file's."""
    metadata: Metadata
    has_alpha = False
    """It is True if a band of transparency follows those of `metadata`."""
    quality_bands: Mapping[int, str] = {}
    """This maps the index of each band that is a quality layer to its name."""
    row_bytes = 0
    """GDAL must cache this many bytes for each row of a strip of windows, or it decodes blocks twice."""
    is_lossy = False
    """It is True if compression may have changed the values that mark its nodata."""
    words = ""
    """This text joins the names of the files and bands, which may hint at a date or at units."""
    notes: tuple[Finding, ...] = ()
    """The notes say what reading assumes or changes."""

    def read(self, window: Window) -> tuple[Image, Valid]:
        raise NotImplementedError

    def read_mask(self, window: Window, by_number: bool = False) -> tuple[Image, Valid]:
        """Reads a mask, whose values are never blended. `by_number` prefers a palette's indices."""
        return self.read(window)


class Derived(ImageFile):
    """A derived image reads from another. It starts with that one's grid, bands and notes."""

    def __init__(self, source: ImageFile) -> None:
        self._source, self.path, self.grid, self.metadata = source, source.path, source.grid, source.metadata
        self.has_alpha, self.row_bytes, self.notes = source.has_alpha, source.row_bytes, source.notes
        self.quality_bands, self.is_lossy = source.quality_bands, source.is_lossy


def kept_type(dtype: str) -> str:
    return dtype if dtype in _KEPT_TYPES else "float32"


def damaged(path: Path, cause: object) -> UserError:
    remedy = "Replace it, or remove its pair."
    return UserError(f"{path} is damaged or not an image ({cause}). {remedy}", "damaged", path)


def require_decodable(path: Path, height: int, width: int) -> None:
    require(
        height * width <= _MAX_PIXELS,
        f"{path} claims {width} x {height} pixels, and its format must be decoded whole, up to 2^30 pixels. "
        "Convert it to a tiled GeoTIFF.",
    )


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

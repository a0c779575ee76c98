"""Defines the interface that every reader of images has."""

from collections.abc import Mapping
from pathlib import Path

from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Image, Valid, Window
from cdjax.imagery.readers.grid import Grid
from cdjax.runtime.errors import Finding, UserError, require

_MAX_PIXELS = 2**30
_KEPT_TYPES = ("uint8", "uint16", "int16", "float32")
"""OpenCV can warp these dtypes. All others are read as float32."""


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

    def read_mask(self, window: Window) -> tuple[Image, Valid]:
        """Reads the window as a mask, whose values are never blended."""
        return self.read(window)

    def read_numbers(self, window: Window) -> tuple[Image, Valid]:
        """Reads as `read_mask` does, but gives a palette's indices in place of its colours."""
        return self.read_mask(window)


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

"""What every reader gives."""

from collections.abc import Mapping
from pathlib import Path

from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Image, Valid, Window
from cdjax.imagery.readers.grid import Grid
from cdjax.runtime.errors import UserError, require
from cdjax.runtime.findings import Finding

MAX_PIXELS = 2**30
KEPT_TYPES = ("uint8", "uint16", "int16", "float32")
"""Those that OpenCV can warp. The others become float32."""


class ImageFile:
    path: Path
    grid: Grid
    """The grid that it is read on."""
    metadata: Metadata
    has_alpha = False
    """Whether a last band follows those of `metadata`, and is transparency."""
    quality_bands: Mapping[int, str] = {}
    """The names of its bands that are quality layers, by their index."""
    row_bytes = 0
    """What GDAL must keep decoded for each row of a strip of windows, lest it decode it again."""
    is_lossy = False
    """Whether compression may have changed the values that mark its nodata."""
    words = ""
    """What its files and bands are called."""
    notes: tuple[Finding, ...] = ()
    """What reading it assumes or changes."""

    def read(self, window: Window) -> tuple[Image, Valid]:
        raise NotImplementedError

    def read_mask(self, window: Window) -> tuple[Image, Valid]:
        return self.read(window)

    def read_numbers(self, window: Window) -> tuple[Image, Valid]:
        """As `read_mask`, but a palette of colours gives its indices."""
        return self.read_mask(window)


def kept_type(dtype: str) -> str:
    return dtype if dtype in KEPT_TYPES else "float32"


def damaged(path: Path, cause: object) -> UserError:
    return UserError(
        f"{path} is damaged or not an image ({cause}). Replace it, or remove its pair.", "damaged", path
    )


def require_decodable(path: Path, height: int, width: int) -> None:
    require(
        height * width <= MAX_PIXELS,
        f"{path} claims {width} x {height} pixels, and its format must be decoded whole, up to 2^30 pixels. "
        "Convert it to a tiled GeoTIFF.",
    )

"""A folder with one file for each band, read as one image."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from cdjax.errors import require
from cdjax.imagery.pairs import Image, Valid, Window, both_valid
from cdjax.imagery.readers import raster

_COLORS = ("red", "green", "blue", "nir", "swir1", "swir2")
_BAND = re.compile(
    rf"(?:^|[\W_])(?:(?:b|band)_?(\d{{1,3}})(a?)|({'|'.join(_COLORS)}))(?:_\d+m)?$", re.IGNORECASE
)


def band_files(names: Iterable[str]) -> list[str]:
    """The names in band order (B8A after B08), or none unless most rasters are each another band."""
    rasters = [
        Path(name) for name in names if Path(name).suffix.lower() in raster.SUFFIXES and name[0] != "."
    ]
    bands = {}
    for path in rasters:
        if match := _BAND.search(path.stem):
            number, letter, color = match.groups()
            order = (_COLORS.index(color.lower()), "") if color else (int(number), letter.lower())
            if order in bands:
                return []
            bands[order] = path.name
    return [bands[order] for order in sorted(bands)] if len(bands) > max(len(rasters) / 2, 1) else []


class BandStack:
    """Its rasters have all been opened onto one grid."""

    has_alpha = False

    def __init__(self, path: Path, bands: list[raster.Raster]) -> None:
        self.path, self._bands, self.grid = path, bands, bands[0].grid
        self.row_bytes = sum(band.row_bytes for band in bands)
        require(
            all(band.grid.whole == self.grid.whole for band in bands),
            f"The bands in {path} differ in size and are not georeferenced. Bring them onto one grid.",
        )

    def read(self, window: Window) -> tuple[Image, Valid]:
        layers, valid = [], None
        for band in self._bands:
            pixels, has_data = band.read(window)
            layers.append(pixels)
            valid = both_valid(valid, has_data)
        stack = np.concatenate(layers, axis=-1)
        return (stack if stack.dtype == layers[0].dtype else stack.astype(np.float32)), valid

    read_mask = read

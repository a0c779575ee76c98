"""Masks clouds by a quality layer, which is a file of its own or one of the image's bands."""

import functools
import re
from pathlib import Path

import numpy as np

from cdjax.imagery.pairs import Image, Valid, Window, both_valid
from cdjax.imagery.readers import quality
from cdjax.imagery.readers.image_file import Derived, ImageFile
from cdjax.imagery.readers.raster import open_raster
from cdjax.runtime.errors import Finding, warning

NOT_MASKED = "Clouds are not masked, and will look like change"


class Masked(Derived):
    """Reads an image without its quality bands and, after `mask_with`, with its clouds as nodata."""

    def __init__(self, image: ImageFile) -> None:
        super().__init__(image)
        self._kept = [index for index in range(image.metadata.count) if index not in image.quality_bands]
        self._layer: tuple[str, ImageFile, int] | None = None
        if image.quality_bands:
            self.metadata, self.quality_bands = image.metadata.select([index + 1 for index in self._kept]), {}
            names = ", ".join(image.quality_bands.values())
            self.notes += (Finding("quality_bands", f"Quality layers are not used as bands: {names}."),)

    def mask_with(self, layer: ImageFile, name: str, band: int = 0) -> None:
        """Takes the clouds from `layer`, which lies on this grid and has its codes from that band on."""
        kind, codes = quality.kind_of(name) or "", _codes(layer.path, layer.path.stat().st_mtime_ns, band)
        if meaning := quality.meaning_of(kind, codes, "HLS." in layer.path.name):
            self._layer = meaning, layer, band
            cause = f"Clouds and their shadows in {kind.upper()} are nodata."
            note = Finding("clouds", cause, "--keep-clouds or data.keep_clouds turns that off.")
            if kind == "cloud" and layer is not self._source:  # No provider's rule vouches for it.
                cause = "A cloud mask is taken to mark nodata where it is not 0, and is otherwise not used"
                note = warning(note.code, f"{cause}: {re.sub('[0-9]+', '*', name)}.", note.remedy)
            self.notes += (note,)
        else:
            remedy = (
                "Make it 0 for clear ground and 1 for cloud, and resample it only by the nearest neighbour."
            )
            cause = f"{NOT_MASKED}, since {name} has too many values to be codes."
            self.notes += (warning("clouds_not_masked", cause, remedy, layer.path),)

    def read(self, window: Window) -> tuple[Image, Valid]:
        pixels, valid = self._source.read(window)
        if self._source.quality_bands:
            pixels = pixels.take([*self._kept, -1] if self.has_alpha else self._kept, axis=-1)
        if self._layer:
            meaning, layer, band = self._layer
            valid = both_valid(valid, ~quality.unclear(meaning, layer.read_mask(window)[0][..., band:]))
        return pixels, valid


@functools.lru_cache(maxsize=256)
def _codes(path: Path, modified: int, band: int) -> np.ndarray:
    with open_raster(path) as file:
        samples = [file.read_mask(window)[0][..., band].ravel() for window in file.grid.whole.spread(256, 3)]
    return np.unique(np.concatenate(samples))

"""Several rasters read as the bands of one image: a product's files, or the pages of a TIFF."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cdjax.errors import name_some, require
from cdjax.findings import Finding, warning
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Image, Valid, Window, both_valid
from cdjax.imagery.readers.image_file import ImageFile
from cdjax.imagery.readers.products import Product
from cdjax.imagery.readers.raster import open_raster

_UNCLEAR_CLASSES = (0, 1, 3, 8, 9, 10)
"""Of Sentinel-2's SCL: no data, defective, cloud shadow, cloud of medium and of high probability, cirrus."""
_UNCLEAR_BITS = 0b11111
"""Of Landsat's QA_PIXEL: fill, dilated cloud, cirrus, cloud, cloud shadow."""
_MOST_CODES = 100


@functools.lru_cache(maxsize=256)
def _holds_codes(path: Path, modified: int) -> bool:
    """A real quality band has a few dozen values. The bits of a blended one mean nothing."""
    with open_raster(path) as file:
        samples = [file.read_mask(window)[0].ravel() for window in file.grid.whole.spread(256, 3)]
    return len(np.unique(np.concatenate(samples))) <= _MOST_CODES


class Stack(ImageFile):
    """Its parts have all been opened onto one grid."""

    def __init__(
        self,
        path: Path,
        parts: Sequence[ImageFile],
        product: Product | None = None,
        quality: ImageFile | None = None,
    ) -> None:
        self.path, self.grid, self._parts, self._quality = path, parts[0].grid, parts, quality
        self.row_bytes = sum(part.row_bytes for part in parts)
        require(
            all(part.grid.whole == self.grid.whole for part in (*parts, quality) if part),
            f"The bands in {path} differ in size and are not georeferenced. Bring them onto one grid.",
        )
        each = [part.metadata for part in parts]
        dtype = np.result_type(*(its.dtype for its in each)).name
        is_tagged = any(its.scales for its in each)
        self.metadata = Metadata(
            sum(its.count for its in each),
            dtype if dtype == each[0].dtype else "float32",
            scales=tuple(scale for its in each for scale in its.scales or (1.0,) * its.count if is_tagged),
            offsets=tuple(
                offset for its in each for offset in its.offsets or (0.0,) * its.count if is_tagged
            ),
        )
        if product is None:
            self.notes = (
                *parts[0].notes,
                Finding("pages", f"The {len(parts)} pages of a TIFF are read as its bands."),
            )
            return
        if self.metadata.count == len(parts):
            units = {"scales": product.scales, "offsets": product.offsets} if product.scales else {}
            self.metadata = self.metadata._replace(names=tuple(product.bands), **units)  # type: ignore[arg-type]
        if product.unused:
            cause = f"Rasters in {path.name} that are no bands are not used: {name_some(product.unused, 12)}."
            self.notes += (Finding("unused_rasters", cause),)
        if quality and not _holds_codes(quality.path, quality.path.stat().st_mtime_ns):
            self._quality = None
            cause = f"Clouds are not masked, since {quality.path.name} has too many values to be codes."
            remedy = "If you have resampled it, do so by the nearest neighbour."
            self.notes += (warning("clouds_not_masked", cause, remedy),)
        elif quality and product.quality:
            self._quality_kind = product.quality[0]
            cause = f"Clouds and their shadows in {self._quality_kind.upper()} are nodata."
            self.notes += (Finding("clouds", cause, "--keep-clouds or data.keep_clouds turns that off."),)

    def read(self, window: Window) -> tuple[Image, Valid]:
        layers, valid = [], None
        for part in self._parts:
            pixels, has_data = part.read(window)
            layers.append(pixels[..., : part.metadata.count])
            valid = both_valid(valid, has_data)
        if self._quality:
            codes = self._quality.read_mask(window)[0][..., 0].astype(np.int64)
            unclear = (
                np.isin(codes, _UNCLEAR_CLASSES) if self._quality_kind == "scl" else codes & _UNCLEAR_BITS > 0
            )
            valid = both_valid(valid, ~unclear)
        return np.concatenate(layers, axis=-1).astype(self.metadata.dtype, copy=False), valid

"""Reads several rasters as the bands of one image: a product's files, or the pages of a TIFF."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Image, Valid, Window, both_valid
from cdjax.imagery.readers.image_file import ImageFile
from cdjax.imagery.readers.products import Product
from cdjax.runtime.errors import name_some, require
from cdjax.runtime.findings import Finding


class Stack(ImageFile):
    """A stack joins parts that were all opened onto one grid."""

    def __init__(self, path: Path, parts: Sequence[ImageFile], product: Product | None = None) -> None:
        self.path, self.grid, self._parts = path, parts[0].grid, parts
        self.row_bytes = sum(part.row_bytes for part in parts)
        require(
            all(part.grid.whole == self.grid.whole for part in parts),
            f"The bands in {path} differ in size and are not georeferenced. Bring them onto one grid.",
        )
        each = [part.metadata for part in parts]
        count, dtype = sum(its.count for its in each), np.result_type(*(its.dtype for its in each)).name
        self.metadata = Metadata(count, dtype if dtype == each[0].dtype else "float32")
        if any(its.scales for its in each):
            scales = tuple(scale for its in each for scale in its.scales or (1.0,) * its.count)
            offsets = tuple(offset for its in each for offset in its.offsets or (0.0,) * its.count)
            self.metadata = self.metadata._replace(scales=scales, offsets=offsets)
        if product is None:
            cause = f"The {len(parts)} pages of a TIFF are read as its bands."
            self.notes = (*parts[0].notes, Finding("pages", cause))
            return
        if count == len(parts):
            units = {"scales": product.scales, "offsets": product.offsets} if product.scales else {}
            self.metadata = self.metadata._replace(names=tuple(product.bands), **units)  # type: ignore[arg-type]
        if product.unused:
            cause = f"Rasters in {path.name} that are no bands are not used: {name_some(product.unused, 12)}."
            self.notes += (Finding("unused_rasters", cause),)

    def read(self, window: Window) -> tuple[Image, Valid]:
        layers, valid = [], None
        for part in self._parts:
            pixels, has_data = part.read(window)
            layers.append(pixels[..., : part.metadata.count])
            valid = both_valid(valid, has_data)
        return np.concatenate(layers, axis=-1).astype(self.metadata.dtype, copy=False), valid

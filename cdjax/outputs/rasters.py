"""The one writer of rasters, which takes them strip by strip."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import PIL.Image
import PIL.PngImagePlugin
import rasterio
import rasterio.errors
import rasterio.windows
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling

from cdjax.files import plain_path
from cdjax.imagery.pairs import CHANGED, IGNORED, UNCHANGED, Window
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.provenance import MARK
from cdjax.reports.pictures import CHANGE_COLOR

STRIP_HEIGHT = 256
"""Also the side of a GeoTIFF's blocks, so that each is compressed once."""

_COLORS = {UNCHANGED: (0, 0, 0, 255), CHANGED: (*CHANGE_COLOR, 255), IGNORED: (0, 0, 0, 0)}
_LAYOUT = {
    "driver": "GTiff",
    "count": 1,
    "tiled": True,
    "blockxsize": STRIP_HEIGHT,
    "blockysize": STRIP_HEIGHT,
    "compress": "deflate",
    "zlevel": 1,
    "bigtiff": "if_safer",
}


class Strip(NamedTuple):
    """Whole rows of a scene."""

    top: int
    values: np.ndarray

    @property
    def window(self) -> Window:
        return Window(self.top, 0, *self.values.shape)


Writer = contextlib.AbstractContextManager[Callable[[Strip], None]]


def mask_writer(path: Path, grid: Grid) -> Writer:
    if path.suffix.lower() == ".png":
        return _png(path, grid)
    return _geotiff(path, grid, Resampling.nearest, _COLORS, dtype="uint8", nodata=IGNORED)


def probability_writer(path: Path, grid: Grid) -> Writer:
    return _geotiff(path, grid, Resampling.average, None, dtype="float32", nodata=np.nan, predictor=3)


@contextlib.contextmanager
def _png(path: Path, grid: Grid) -> Iterator[Callable[[Strip], None]]:
    pixels = np.zeros((grid.height, grid.width), np.uint8)

    def write(strip: Strip) -> None:
        pixels[strip.window.slices][strip.values == CHANGED] = 255

    yield write
    write_picture(path, pixels)


def write_picture(path: Path, pixels: np.ndarray, grid: Grid | None = None) -> None:
    """A PNG or a JPEG. The grid's position goes into a sidecar, which GDAL and so QGIS read."""
    (text := PIL.PngImagePlugin.PngInfo()).add_text("Software", MARK)
    PIL.Image.fromarray(pixels).save(path, pnginfo=text, comment=MARK, quality=90)
    if grid and grid.is_placed and grid.transform:
        tags = ElementTree.Element("PAMDataset")
        ElementTree.SubElement(tags, "SRS").text = grid.crs.to_wkt() if grid.crs else ""
        ElementTree.SubElement(tags, "GeoTransform").text = ", ".join(map(str, grid.transform.to_gdal()))
        ElementTree.ElementTree(tags).write(f"{path}.aux.xml")


@contextlib.contextmanager
def _geotiff(
    path: Path, grid: Grid, resampling: Resampling, colors: dict | None, **profile: Any
) -> Iterator[Callable[[Strip], None]]:
    def write(strip: Strip) -> None:
        file.write(strip.values[None], window=rasterio.windows.Window.from_slices(*strip.window.slices))

    path, levels = plain_path(path), max(math.ceil(math.log2(max(grid.height, grid.width) / STRIP_HEIGHT)), 0)
    try:
        with rasterio.open(path, "w", **grid.profile(), **_LAYOUT, **profile) as file:
            file.update_tags(TIFFTAG_SOFTWARE=MARK)
            if colors:
                file.write_colormap(1, colors)
            yield write
            with rasterio.Env(GDAL_TIFF_OVR_BLOCKSIZE=STRIP_HEIGHT):
                file.build_overviews([2 << level for level in range(levels)], resampling)
        _require_every_block(path, levels)
    except (rasterio.errors.RasterioError, CPLE_BaseError) as error:
        raise OSError(str(error.__cause__ or error).replace(path.name, "GDAL")) from None


def _require_every_block(path: Path, levels: int) -> None:
    """A write that fails while GDAL closes the file raises nothing."""
    size = path.stat().st_size
    for options in ({}, *({"overview_level": level} for level in range(levels))):
        with rasterio.open(path, **options) as file:
            blocks = (range(math.ceil(length / STRIP_HEIGHT)) for length in (file.width, file.height))
            for column, row in itertools.product(*blocks):
                offset, length = (
                    int(file.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", bidx=1) or 0)
                    for item in ("OFFSET", "SIZE")
                )
                if not length or offset + length > size:
                    raise OSError("it was cut short")

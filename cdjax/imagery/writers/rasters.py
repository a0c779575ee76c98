"""Writes masks and probabilities strip by strip, as GeoTIFF or PNG, and pictures whole."""

import contextlib
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import cv2
import numpy as np
import PIL.Image
import PIL.PngImagePlugin
import rasterio
import rasterio.errors
import rasterio.windows
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling

from cdjax.imagery.labels.classes import BINARY, Classes
from cdjax.imagery.labels.values import CHANGED, IGNORED, UNCHANGED
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Window
from cdjax.imagery.pictures import CHANGE_COLOR, Color
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.provenance import CLASS_TAG, MARK, UNCHANGED_TAG
from cdjax.runtime.files import plain_path

STRIP_HEIGHT = 256
"""A strip is as high as a GeoTIFF's blocks, so that each block is compressed once."""

_CLASS_COLORS = ["#009e73", "#f0e442", "#e69f00", "#ff3c3c", "#56b4e9", "#cc79a7", "#0072b2", "#d55e00"]
"""Most are from Okabe and Ito's palette. The first four suit rising grades of damage."""
_BLOCKS = {"tiled": True, "blockxsize": STRIP_HEIGHT, "blockysize": STRIP_HEIGHT}
_LAYOUT = {"driver": "GTiff", **_BLOCKS, "compress": "deflate", "zlevel": 1, "bigtiff": "if_safer"}


class Strip(NamedTuple):
    """A strip holds whole rows of a scene, from the row `top` down."""

    top: int
    values: np.ndarray

    @property
    def window(self) -> Window:
        return Window(self.top, 0, *self.values.shape[-2:])


Write = Callable[[Strip], None]


def with_neighbours(
    strips: Iterable[Strip], plane: Callable[[np.ndarray], np.ndarray], rows: int
) -> Iterator[tuple[Strip, np.ndarray, slice]]:
    """Yields each strip, `plane` of it with up to `rows` rows of its neighbours, and its own rows' slice."""
    above: list[np.ndarray] = []
    for strip, following in itertools.pairwise(itertools.chain(strips, [None])):
        assert strip
        own, below = plane(strip.values), [plane(following.values)[:rows]] if following else []
        first = sum(map(len, above))
        yield strip, np.concatenate([*above, own, *below]), slice(first, first + len(own))
        above = [own[-rows:]]


def class_colors(classes: Classes) -> list[Color]:
    """Returns each class's colour: the one that it has in the labels, or else one of a palette."""
    usual = itertools.cycle(_CLASS_COLORS if len(classes) > 3 else _CLASS_COLORS[3:])
    own = [each.values[0] if re.fullmatch("#[0-9a-f]{6}", each.values[0]) else None for each in classes]
    return [tuple(bytes.fromhex((its or other)[1:])) for its, other in zip(own, usual, strict=False)]


@contextlib.contextmanager
def mask_writer(path: Path, grid: Grid, classes: Classes = BINARY, **tags: str) -> Iterator[Write]:
    """Yields a function that writes strips of a label as the classes' values, with colours and names."""
    colors = dict(zip(classes.codes, class_colors(classes), strict=True)) or {CHANGED: CHANGE_COLOR}
    names = dict(zip(classes.codes, classes.names, strict=True))
    tags |= {f"{CLASS_TAG}{code}": name for code, name in names.items()}
    if unchanged := [str(code) for code, each in zip(names, classes, strict=True) if not each.is_change]:
        tags[UNCHANGED_TAG] = ",".join(unchanged)
    if path.suffix.lower() == ".png":
        coding = classes.coding * np.uint8(1 if classes else 255)
        coding[IGNORED] = 0
        writer = _png(path, grid, colors if classes else {}, tags)
    else:
        palette: dict[int, Color] = {UNCHANGED: (0, 0, 0, 255), classes.nodata: (0, 0, 0, 0)}
        palette |= {code: (*its, 255) for code, its in colors.items()}
        coding = classes.coding
        writer = geotiff_writer(path, grid, Metadata(1, "uint8"), tags, palette, nodata=classes.nodata)
    with writer as write:
        yield lambda strip: write(Strip(strip.top, cv2.LUT(strip.values, coding)))
    if classes:  # A GeoTIFF has no place for the names that QGIS shows.
        band = ElementTree.SubElement(sidecar := ElementTree.Element("PAMDataset"), "PAMRasterBand", band="1")
        categories = ElementTree.SubElement(band, "CategoryNames")
        for code in range(max(names) + 1):
            ElementTree.SubElement(categories, "Category").text = names.get(code, "")
        ElementTree.ElementTree(sidecar).write(f"{path}.aux.xml", "utf-8")


def probability_writer(path: Path, grid: Grid) -> contextlib.AbstractContextManager[Write]:
    return geotiff_writer(path, grid, Metadata(1, "float32"), {}, nodata=np.nan, predictor=3)


@contextlib.contextmanager
def _png(path: Path, grid: Grid, colors: dict[int, Color], tags: dict[str, str]) -> Iterator[Write]:
    pixels = np.zeros((grid.height, grid.width), np.uint8)
    yield lambda strip: np.copyto(pixels[strip.window.slices], strip.values)
    image = PIL.Image.fromarray(pixels)
    if colors:
        image.putpalette([level for code in range(256) for level in colors.get(code, (0, 0, 0))])
    _save(image, path, tags)


def _save(image: PIL.Image.Image, path: Path, tags: dict[str, str]) -> None:
    text = PIL.PngImagePlugin.PngInfo()
    for key, value in {"Software": MARK, **tags}.items():
        text.add_text(key, value)
    image.save(path, pnginfo=text, comment=MARK, quality=90)


def write_picture(path: Path, pixels: np.ndarray, grid: Grid | None = None) -> None:
    """Writes a PNG or a JPEG. The grid's position goes into a sidecar, which GDAL and so QGIS read."""
    _save(PIL.Image.fromarray(pixels), path, {})
    if grid and grid.is_placed and grid.transform:
        tags = ElementTree.Element("PAMDataset")
        ElementTree.SubElement(tags, "SRS").text = grid.crs.to_wkt() if grid.crs else ""
        ElementTree.SubElement(tags, "GeoTransform").text = ", ".join(map(str, grid.transform.to_gdal()))
        ElementTree.ElementTree(tags).write(f"{path}.aux.xml")


@contextlib.contextmanager
def geotiff_writer(
    path: Path, grid: Grid, bands: Metadata, tags: dict[str, str], colors: dict | None = None, **profile: Any
) -> Iterator[Write]:
    """Yields a function that writes strips, whose bands come first. Only floats are averaged in overviews."""

    def write(strip: Strip) -> None:
        values = strip.values.reshape(bands.count, *strip.window[2:])
        file.write(values, window=rasterio.windows.Window.from_slices(*strip.window.slices))

    profile |= {"count": bands.count, "dtype": bands.dtype}
    resampling = Resampling.average if bands.dtype == "float32" else Resampling.nearest
    path, levels = plain_path(path), max(math.ceil(math.log2(max(grid.height, grid.width) / STRIP_HEIGHT)), 0)
    try:
        with rasterio.open(path, "w", **grid.profile(), **_LAYOUT, **profile) as file:
            file.update_tags(**{"TIFFTAG_SOFTWARE": MARK} | tags)
            if bands.names:
                file.descriptions = bands.names
            if bands.scales:
                file.scales, file.offsets = bands.scales, bands.offsets
            if colors:
                file.write_colormap(1, colors)
            yield write
            with rasterio.Env(GDAL_TIFF_OVR_BLOCKSIZE=STRIP_HEIGHT):
                file.build_overviews([2 << level for level in range(levels)], resampling)
        _require_every_block(path, levels)
    except (rasterio.errors.RasterioError, CPLE_BaseError) as error:
        raise OSError(str(error.__cause__ or error).replace(path.name, "GDAL")) from None


def _require_every_block(path: Path, levels: int) -> None:
    """Checks that the file is whole. A write that fails while GDAL closes the file raises nothing."""
    size = path.stat().st_size
    for options in ({}, *({"overview_level": level} for level in range(levels))):
        with rasterio.open(path, **options) as file:
            for (row, column), _ in file.block_windows(1):
                offset, length = (
                    int(file.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", bidx=1) or 0)
                    for item in ("OFFSET", "SIZE")
                )
                if not length or offset + length > size:
                    raise OSError("it was cut short")

"""Tells cdjax's own maps from other files, so that none is taken for a label."""

import contextlib
import warnings
from pathlib import Path

import PIL.JpegImagePlugin
import PIL.PngImagePlugin
import PIL.TiffImagePlugin
import pyogrio.errors
import rasterio
from PIL.TiffImagePlugin import SOFTWARE

from cdjax.imagery.readers.raster import DRIVERS
from cdjax.runtime.files import plain_path

MARK = "cdjax"
"""The header of a raster that cdjax wrote names this as its software."""
_MAP_COLUMNS = {"confidence", "pixels"}, {"confidence", "pixels", "class", "value"}
CLASS_TAG, UNCHANGED_TAG = "CLASS_", "UNCHANGED_CLASSES"
"""A mask's tags CLASS_1, CLASS_2 and so on name its values. The other lists those that are no change."""

SAMPLE_LAYER = "sample"
_FAULTS = (OSError, ValueError, SyntaxError, pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError)


def is_own_map(path: Path) -> bool:
    """Tells whether cdjax predicted the file, by a raster's header or by the columns of polygons."""
    suffix = path.suffix.lower()
    with contextlib.suppress(*_FAULTS), warnings.catch_warnings(action="ignore"):
        if suffix in (".gpkg", ".geojson"):
            layers = pyogrio.list_layers(plain_path(path))[:, 0]
            layer = pyogrio.read_info(plain_path(path), layer="change" if "change" in layers else 0)
            # Without a feature, GeoJSON has no columns.
            is_empty = suffix == ".geojson" and "change" in layers and not layer["features"]
            return set(layer["fields"]) - {"area_m2"} in _MAP_COLUMNS or is_empty
        with path.open("rb") as file:
            if suffix == ".png":
                return PIL.PngImagePlugin.PngImageFile(file).info.get("Software") == MARK
            if suffix in (".jpg", ".jpeg"):
                return PIL.JpegImagePlugin.JpegImageFile(file).info.get("comment") == MARK.encode()
            return PIL.TiffImagePlugin.TiffImageFile(file).tag_v2.get(SOFTWARE) == MARK
    # Pillow is quicker, but knows only some layouts of bands.
    return suffix in (".tif", ".tiff") and tags_of(path).get("TIFFTAG_SOFTWARE") == MARK


def is_sample(path: Path) -> bool:
    """Tells whether the file holds the points of `cdjax area --sample`, which are no label."""
    if path.suffix in (".gpkg", ".geojson"):
        with contextlib.suppress(*_FAULTS), warnings.catch_warnings(action="ignore"):
            layers = pyogrio.list_layers(plain_path(path)).tolist()
            return [SAMPLE_LAYER, "Point"] in layers and not any("Polygon" in str(kind) for _, kind in layers)
    return False


def tags_of(path: Path) -> dict[str, str]:
    """Returns a raster's metadata tags, which for a PNG are its texts."""
    with contextlib.suppress(OSError), warnings.catch_warnings(action="ignore"), rasterio.Env():
        return rasterio.DatasetReader(plain_path(path), driver=DRIVERS).tags()
    return {}

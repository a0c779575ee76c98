"""Reads rasters by window through GDAL, and warps them onto another grid."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
import rasterio.errors
import rasterio.windows
from rasterio.enums import ColorInterp, MaskFlags, Resampling
from rasterio.vrt import WarpedVRT

from cdjax.imagery import nodata
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Image, Valid, Window, both_valid
from cdjax.imagery.readers import band_names, quality, sensors, vrt
from cdjax.imagery.readers.grid import Grid, grid_of
from cdjax.imagery.readers.image_file import ImageFile, damaged, kept_type, require_decodable
from cdjax.runtime import Finding, UserError, require, warning
from cdjax.runtime.files import plain_path

SUFFIXES = {".tif", ".tiff", ".jp2", ".img", ".vrt"}

# These formats hold their own pixels. Others can name any file or address.
DRIVERS = ["GTiff", "JP2OpenJPEG", "HFA", "PNG", "JPEG", "BMP", "ENVI", "EHdr"]
_GDAL_SETTINGS = {
    # Listing a folder of 50,000 tiles for each of them would take quadratic time.
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # That path reads a truncated file without a word.
    "GDAL_GEOREF_SOURCES": "PAM,INTERNAL,TABFILE",
}
_LARGE_BLOCK, _SAMPLE = 1024, 64

warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)


class Raster(ImageFile):
    def __init__(self, path: Path, file: rasterio.DatasetReader, declared_nodata: float | None) -> None:
        require("complex" not in file.dtypes[0], f"{path} holds complex numbers. Convert it to amplitudes.")
        self.path, self._file = path, file
        self.grid = self._own_grid = grid_of(path, file)
        self.pages: list[str] = file.subdatasets if file.driver == "GTiff" else []
        """These are GDAL's names for the pages of a TIFF that has several."""
        self.words = " ".join([path.name, *filter(None, (*file.descriptions, *file.units))])
        is_lossy = file.driver == "JPEG" or (file.compression and file.compression.name in ("jpeg", "webp"))
        self.is_lossy = bool(is_lossy) and MaskFlags.per_dataset not in file.mask_flag_enums[0]
        self._nodata = file.nodata if declared_nodata is None else declared_nodata
        self._is_tagged_alpha = file.count > 1 and file.colorinterp[-1] == ColorInterp.alpha
        self._has_palette = ColorInterp.palette in file.colorinterp

        (block_height, block_width), size = file.block_shapes[0], np.dtype(file.dtypes[0]).itemsize
        # A row of tiles may lie across two rows of large blocks, which are slow to decode again.
        rows_kept = 3 if block_height >= _LARGE_BLOCK else block_width >= file.width
        self.row_bytes = rows_kept * file.width * file.count * size
        require_decodable(path, *(file.shape if file.driver in ("PNG", "JPEG") else file.block_shapes[0]))
        expected = file.height * file.width * file.count * size
        if file.driver == "ENVI" and path.stat().st_size < expected:  # GDAL would fill the rest with zeros.
            raise damaged(path, f"its header describes {expected:,} bytes")

        self.has_alpha = self._is_tagged_alpha and _is_transparency(path, path.stat().st_mtime_ns, file.name)
        self._describe_bands(file, file.count - self.has_alpha)

    def _describe_bands(self, file: rasterio.DatasetReader, count: int) -> None:
        """Sets `metadata` and `quality_bands` from the tags of the first `count` bands."""
        scales, offsets, texts = file.scales[:count], file.offsets[:count], file.descriptions[:count]
        if not (all(scales) and np.isfinite([scales, offsets]).all()):
            raise UserError(f"{self.path} has the scale {scales}. Mend its tags.")
        units = (scales, offsets) if set(scales) != {1} or any(offsets) else ((), ())
        layers = {index: text for index, text in enumerate(texts) if quality.kind_of(text or "") is not None}
        self.quality_bands = layers if len(layers) < count else {}
        if self._has_palette:
            self.metadata = Metadata(3, "uint8")
            return
        tags = band_names.of_tags([each.name for each in file.colorinterp[:count]])
        # GDAL takes wavelengths from ENVI's header, and keeps them in copies.
        wavelengths = [file.tags(band).get("wavelength", "") for band in file.indexes[:count]]
        spectrum = band_names.of_wavelengths(wavelengths)
        names = band_names.of_descriptions(texts, bool(sensors.identify(self.path.name).sensor)) or spectrum
        metadata = Metadata(count, kept_type(file.dtypes[0]), names, *units)
        self.metadata = metadata._replace(tags=tags, spectrum=spectrum)
        colors = zip(self.metadata.colors, tags, strict=False)
        if any(named != tag and {named, tag} <= set(band_names.RGB) for named, tag in colors):
            cause = "An image's colour tags and its bands' descriptions disagree, and the descriptions count."
            # GDAL tags the first three bands as red, green and blue without being asked.
            note = Finding if tags[:3] == band_names.RGB else warning
            self.notes += (note("colors_disagree", cause, "If the tags are right, mend the descriptions."),)

    def warp_onto(self, grid: Grid) -> bool:
        """Has GDAL warp reads onto `grid`. Returns False for a palette, or without a transform and CRS."""
        own = self._own_grid
        if self._has_palette or own.control or grid.control or not (own.crs and grid.crs):
            return False
        if self._nodata is None and np.dtype(self._file.dtypes[0]).kind != "u":  # Fill must not blend in.
            for sample in _samples(self._file):
                if (fill := nodata.is_fill(sample)) is not None:
                    self._nodata = float(sample[fill][0])
                    self.notes += (nodata.fill_note(self._nodata),)
                    break
        self.grid = grid
        return True

    def read(self, window: Window) -> tuple[Image, Valid]:
        pixels, valid = self._read(window, Resampling.bilinear)
        if self._has_palette:
            colors = np.array([color[:3] for color in self._file.colormap(1).values()], np.uint8)
            pixels = np.dstack([colors[pixels[..., 0]], pixels[..., 1 : 1 + self.has_alpha]])
        if self.has_alpha:
            valid = both_valid(valid, pixels[..., -1] > 0)
        with np.errstate(over="ignore"):  # What overflows is fill.
            return pixels.astype(self.metadata.dtype, copy=False), valid

    def read_mask(self, window: Window, by_number: bool = False) -> tuple[Image, Valid]:
        """Reads a mask. A nodata value of 0 is disregarded, since many tools tag the background so."""
        if self._nodata == 0 or self._is_tagged_alpha:
            pixels, covered = self._read(window, Resampling.nearest, heed_nodata=False)
            return (pixels[..., :-1] * (pixels[..., -1:] > 0) if self._is_tagged_alpha else pixels), covered
        return self._read(window, Resampling.nearest)

    def _read(self, window: Window, resampling: Resampling, heed_nodata: bool = True) -> tuple[Image, Valid]:
        with _reading(self.path):
            if self.grid is self._own_grid:
                pixels = _pixels(self._file, window)
                valid = self._valid(pixels, window) if heed_nodata else None
            else:
                pixels, valid = self._read_warped(window, resampling, heed_nodata)
        if pixels.dtype.kind == "f":
            valid = both_valid(valid, np.isfinite(pixels).all(-1))
        return pixels, valid

    def _valid(self, pixels: Image, window: Window) -> Valid:
        file, declared = self._file, None
        if self._nodata not in (None, file.nodata):
            declared = nodata.differs(pixels[..., : self.metadata.count], self._nodata)
        if all({MaskFlags.all_valid, MaskFlags.alpha} & set(flags) for flags in file.mask_flag_enums):
            return declared
        has_data = file.read_masks(window=_part(window))[: file.count - self.has_alpha] > 0
        # 0 and 255 are also ordinary values, so they are nodata only where all bands have them.
        return both_valid(declared, has_data.any(0) if file.nodata in (0, 255) else has_data.all(0))

    def _read_warped(self, window: Window, resampling: Resampling, heed_nodata: bool) -> tuple[Image, Valid]:
        # In floats, NaN can mark both the file's nodata and the ground that it does not cover.
        file, own = self._file, self._own_grid
        options = {"src_nodata": self._nodata if heed_nodata else None, "nodata": np.nan, "dtype": "float32"}
        options |= {"src_crs": own.crs, "src_transform": own.transform, **self.grid.cut(window).profile()}
        with WarpedVRT(file, resampling=resampling, tolerance=0.01, **options) as warped:
            pixels = _pixels(warped, Window(0, 0, window.height, window.width))
        valid, pixels = np.isfinite(pixels).all(-1), np.nan_to_num(pixels)
        return (pixels if "float" in file.dtypes[0] else pixels.round()).astype(file.dtypes[0]), valid


def _part(window: Window) -> rasterio.windows.Window:
    return rasterio.windows.Window(window.left, window.top, window.width, window.height)


def _pixels(file: rasterio.DatasetReader, window: Window) -> Image:
    part = _part(window).crop(*file.shape)  # Or else GDAL would stretch what there is.
    pixels = np.empty((part.height, part.width, file.count), file.dtypes[0])
    file.read(window=part, out=pixels.transpose(2, 0, 1))  # GDAL interleaves faster than NumPy.
    return pixels


def _samples(file: rasterio.DatasetReader) -> Iterator[Image]:
    """Yields small windows from the corners, the edges and the middle."""
    return (_pixels(file, window) for window in Window(0, 0, *file.shape).spread(_SAMPLE, 5))


@functools.lru_cache(maxsize=4096)
def _is_transparency(path: Path, modified: int, name: str) -> bool:
    """Tells whether a band tagged as alpha is so: nearly all clear or opaque, unlike near infrared."""
    with _opened(path, name) as file, _reading(path):
        return bool(np.mean([np.isin(it[..., -1], (0, 255, 65535)).mean() for it in _samples(file)]) > 0.9)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except rasterio.errors.RasterioError as error:
        raise damaged(path, error.__cause__ or error) from None


@functools.lru_cache(maxsize=64)
def _require_mosaic(path: Path, changed: int) -> None:
    """Refuses a VRT whose sources are not all in `DRIVERS`, since GDAL would open them with any driver."""
    for source in vrt.sources(path):
        if not vrt.is_vrt(source):
            _opened(source, str(plain_path(source))).close()


def _opened(path: Path, name: str) -> rasterio.DatasetReader:
    if vrt.is_vrt(path):
        _require_mosaic(path, path.stat().st_ctime_ns)
    try:
        return rasterio.DatasetReader(name, driver=["VRT"] if vrt.is_vrt(path) else DRIVERS)
    except rasterio.errors.RasterioError as error:
        raise damaged(path, error if path.stat().st_size else "it is empty") from None


@contextlib.contextmanager
def open_raster(path: Path, declared_nodata: float | None = None, page: str = "") -> Iterator[Raster]:
    with rasterio.Env(**_GDAL_SETTINGS), _opened(path, page or plain_path(path)) as file:  # type: ignore[arg-type]
        yield Raster(path, file, declared_nodata)

"""Rasters through GDAL: read by window, and warped where they lie on another grid."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
import rasterio.errors
import rasterio.windows
from rasterio.enums import ColorInterp, MaskFlags, Resampling
from rasterio.vrt import WarpedVRT

from cdjax.errors import require
from cdjax.imagery.pairs import Image, Valid, Window, both_valid
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.plain import damaged, require_decodable

SUFFIXES = {".tif", ".tiff", ".jp2", ".img"}

# Only formats that hold their own pixels: others, such as VRT, can name any file or address.
_DRIVERS = ["GTiff", "JP2OpenJPEG", "HFA", "PNG", "JPEG", "BMP", "ENVI", "EHdr"]
_GDAL_SETTINGS = {
    # Listing a folder of 50,000 tiles for each of them would take quadratic time.
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # That path reads a truncated file without a word.
}
_KEPT_TYPES = (np.uint8, np.uint16, np.int16, np.float32)
"""Those that OpenCV can warp. The others become float32."""

warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)


class Raster:
    def __init__(self, path: Path, file: rasterio.DatasetReader, onto: Grid | None = None) -> None:
        require("complex" not in file.dtypes[0], f"{path} holds complex numbers. Convert it to amplitudes.")
        self.path, self._file = path, file
        self.own_grid = Grid(file.height, file.width, file.crs, file.transform)
        self.grid = onto if onto and self.own_grid.must_warp_onto(onto) else self.own_grid
        self.has_alpha = file.count > 1 and file.colorinterp[-1] == ColorInterp.alpha
        is_striped = file.block_shapes[0][1] >= file.width
        self.row_bytes = is_striped * file.width * file.count * np.dtype(file.dtypes[0]).itemsize
        is_sequential = file.driver in ("PNG", "JPEG")
        require_decodable(path, *(file.shape if is_sequential else file.block_shapes[0]))
        if file.driver == "ENVI":  # GDAL would make up zeros for what is missing.
            expected = file.height * file.width * file.count * np.dtype(file.dtypes[0]).itemsize
            if path.stat().st_size < expected:
                raise damaged(path, f"its header describes {expected:,} bytes")

    def read(self, window: Window) -> tuple[Image, Valid]:
        pixels, valid = self._read(window, Resampling.bilinear)
        if ColorInterp.palette in self._file.colorinterp:
            colors = self._file.colormap(1)
            pixels = np.array([colors[index][:3] for index in range(len(colors))], np.uint8)[pixels[..., 0]]
        return (pixels if pixels.dtype in _KEPT_TYPES else pixels.astype(np.float32)), valid

    def read_mask(self, window: Window) -> tuple[Image, Valid]:
        """Many tools tag a mask's background as nodata, so a nodata value of 0 does not count as one."""
        if self._file.nodata == 0 or self.has_alpha:
            pixels, covered = self._read(window, Resampling.nearest, heed_nodata=False)
            return (pixels[..., :-1] * (pixels[..., -1:] > 0) if self.has_alpha else pixels), covered
        return self._read(window, Resampling.nearest)

    def _read(self, window: Window, resampling: Resampling, heed_nodata: bool = True) -> tuple[Image, Valid]:
        try:
            if self.grid is self.own_grid:
                pixels, valid = self._read_from(self._file, window, heed_nodata)
            else:
                pixels, valid = self._read_warped(window, resampling, heed_nodata)
        except rasterio.errors.RasterioError as error:
            raise damaged(self.path, error.__cause__ or error) from None
        if pixels.dtype.kind == "f":
            valid = both_valid(valid, np.isfinite(pixels).all(-1))
        return pixels, valid

    def _read_warped(self, window: Window, resampling: Resampling, heed_nodata: bool) -> tuple[Image, Valid]:
        # In floats, NaN can mark both the file's nodata and the ground that it does not cover.
        grid, file = self.grid, self._file
        options = {"src_nodata": file.nodata if heed_nodata else None, "nodata": np.nan, "dtype": "float32"}
        with WarpedVRT(file, resampling=resampling, tolerance=0.01, **grid._asdict(), **options) as warped:
            pixels, _ = self._read_from(warped, window, heed_nodata=False)
        valid = np.isfinite(pixels).all(-1)
        if self.has_alpha:
            valid &= pixels[..., -1] > 0
        pixels = np.nan_to_num(pixels)
        return (pixels if "float" in file.dtypes[0] else pixels.round()).astype(file.dtypes[0]), valid

    @staticmethod
    def _read_from(file: rasterio.DatasetReader, window: Window, heed_nodata: bool) -> tuple[Image, Valid]:
        part = rasterio.windows.Window(window.left, window.top, window.width, window.height)
        pixels = np.ascontiguousarray(file.read(window=part).transpose(1, 2, 0))
        if not heed_nodata or all(MaskFlags.all_valid in flags for flags in file.mask_flag_enums):
            return pixels, None
        has_data = file.read_masks(window=part) > 0
        if file.colorinterp[-1] == ColorInterp.alpha and file.nodata is None:
            return pixels, has_data[0]
        # 0 and 255 are also ordinary values, so they are nodata only where all bands have them.
        return pixels, has_data.any(0) if file.nodata in (0, 255) and file.count > 1 else has_data.all(0)


@contextlib.contextmanager
def open_raster(path: Path, onto: Grid | None) -> Iterator[Raster]:
    with rasterio.Env(**_GDAL_SETTINGS):
        try:
            file = rasterio.DatasetReader(path.absolute(), driver=_DRIVERS)
        except rasterio.errors.RasterioError as error:
            raise damaged(path, error if path.stat().st_size else "it is empty") from None
        with file:
            yield Raster(path, file, onto)

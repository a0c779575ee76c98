"""Opens any image, on its own grid or on another's, with its clouds as nodata."""

import contextlib
import functools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import DifferentSizes, Image, Valid, Window, both_valid
from cdjax.imagery.readers import image_file, pixel_sizes, plain, products, quality, raster, sensors
from cdjax.imagery.readers.grid import CANNOT_TRANSFORM, Grid
from cdjax.imagery.readers.image_file import Derived, ImageFile
from cdjax.imagery.readers.remapping import Remapped
from cdjax.runtime import Finding, UserError, name_some, require, warning

SUFFIXES = plain.SUFFIXES | raster.SUFFIXES | image_file.SUFFIXES
UNREAD_SUFFIXES = {
    *(".ecw", ".sid", ".ntf", ".nitf", ".heic", ".jxl", ".dxf"),
    *(".nc", ".h5", ".he5", ".hdf", ".mat", ".npz"),
}
ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".7z", ".rar")
TO_CONVERT = (
    "Convert images to GeoTIFF, as with `gdal_translate IN OUT.tif`, and polygons with `ogr2ogr OUT.gpkg IN`."
)
_NOT_MASKED = "Clouds are not masked, and will look like change"


@contextlib.contextmanager
def open_image(
    source: Path | np.ndarray,
    onto: ImageFile | None = None,
    nodata: float | None = None,
    keep_clouds: bool = False,
    is_date: bool = False,
) -> Iterator[tuple[ImageFile, bool]]:
    """Yields the image, and whether it is warped to lie on `onto`. Without a position it must be that size.

    Quality layers are looked for only if `is_date`.
    """
    with contextlib.ExitStack() as stack:
        parts, product = _open_parts(stack, source, nodata)
        # A panchromatic band is finer than all others, which would only be enlarged to it.
        pan = product and product.pan
        finest = max(parts, key=lambda part: (part.path != pan, part.grid.height * part.grid.width))
        path, own = source if product and isinstance(source, Path) else finest.path, finest.grid
        warped = onto is not None and _must_warp(path, own, onto)
        grid = onto.grid if onto and warped else own
        placed = [_onto(part, grid) for part in parts]
        image = _Stack(path, placed, product) if len(parts) > 1 else placed[0]
        named = product.id if product else sensors.identify(path.name)
        image.metadata = image.metadata._replace(
            pixel_size=pixel_sizes.pixel_size(grid), sensor=named.sensor, level=named.level
        )
        if onto and image.grid.whole != onto.grid.whole:
            if isinstance(source, np.ndarray):
                shapes = f"{onto.grid[:2]} and {own[:2]}"
                raise DifferentSizes(f"The dates differ in shape: {shapes}. Give them one size.")
            raise DifferentSizes(
                f"{path} is {own.width} x {own.height} and {onto.path} is "
                f"{onto.grid.width} x {onto.grid.height}. Give them one size, or georeference both."
            )
        if onto and warped:
            image.notes += tuple(_assumed_in_warping(own, onto.grid))
        if is_date and isinstance(source, Path):
            layers = product.quality if product else quality.beside(source)
            image = _without_clouds(stack, image, layers, keep_clouds, bool(named.day))
        image.words = " ".join([image.path.name, *(part.words or part.path.name for part in parts)])
        yield image, warped


def _without_clouds(
    stack: contextlib.ExitStack, image: ImageFile, files: Sequence[Path], keep_clouds: bool, is_product: bool
) -> ImageFile:
    """Returns the image with its best quality layer applied: one of its own bands, or else of `files`."""
    files = [path for path in files if quality.kind_of(path.stem)]
    bands = [(name, index) for index, name in image.quality_bands.items() if quality.kind_of(name)]
    if not (files or image.quality_bands or is_product):
        return image
    masked = _Masked(image)
    if keep_clouds:
        return masked
    if bands:
        masked.mask_with(image, *min(bands, key=lambda band: quality.rank(band[0])))
    elif files:
        layer = _onto(stack.enter_context(raster.open_raster(files[0])), image.grid)
        if layer.grid.whole != image.grid.whole:
            raise UserError(f"{files[0]} differs in size from its image. Georeference both.")
        masked.mask_with(layer, files[0].name)
    else:
        cause = f"{_NOT_MASKED}: a date has no SCL, MSK_CLASSI, QA_PIXEL, Fmask or udm2."
        masked.notes += (warning("clouds_not_masked", cause, "Download it too, or say --keep-clouds."),)
    return masked


def _open_parts(
    stack: contextlib.ExitStack, source: Path | np.ndarray, nodata: float | None
) -> tuple[list[ImageFile], products.Product | None]:
    """Opens the rasters that hold the source's bands, each on its own grid, and the product if it is one."""
    if isinstance(source, np.ndarray):
        return [image_file.ArrayImage(source)], None
    if source.is_dir() or products.is_pattern(source):
        product = products.open_product(source)
        nodata = product.nodata if nodata is None else nodata
        return [stack.enter_context(raster.open_raster(it, nodata)) for it in product.bands.values()], product
    if source.name.lower().endswith(ARCHIVES):
        raise UserError(f"{source} is an archive. Unpack it, and name what it holds.")
    require(source.suffix.lower() not in UNREAD_SUFFIXES, f"cdjax does not read {source}. {TO_CONVERT}")
    if source.suffix.lower() in image_file.SUFFIXES:
        return [image_file.open_npy(source)], None
    if image := stack.enter_context(plain.open_plain(source)):
        return [image], None
    first = stack.enter_context(raster.open_raster(source, nodata))
    pages = [stack.enter_context(raster.open_raster(source, nodata, page)) for page in first.pages[1:]]
    alike = [page for page in pages if page.grid.whole == first.grid.whole]
    if others := [str(number) for number, page in enumerate(pages, 2) if page not in alike]:
        cause = f"Pages of {source.name} with another size are not used: {', '.join(others)}."
        first.notes += (Finding("unused_pages", cause),)
    return [first, *alike], None


class _Stack(ImageFile):
    """Reads rasters on one grid as the bands of one image: a product's files, or the pages of a TIFF."""

    def __init__(self, path: Path, parts: Sequence[ImageFile], product: products.Product | None) -> None:
        self.path, self.grid, self._parts = path, parts[0].grid, parts
        self.row_bytes = sum(part.row_bytes for part in parts)
        if any(part.grid.whole != self.grid.whole for part in parts):
            remedy = "Bring them onto one grid."
            raise UserError(f"The bands in {path} differ in size and are not georeferenced. {remedy}")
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


def _must_warp(path: Path, own: Grid, onto: ImageFile) -> bool:
    try:
        warped = own.must_warp_onto(onto.grid)
        overlaps = not warped or own.overlaps(onto.grid)
    except CANNOT_TRANSFORM:
        its, other = (str(grid.crs).partition(",")[0] for grid in (own, onto.grid))
        cause = f"The CRS of {path} ({its}) cannot be transformed into that of {onto.path} ({other})."
        raise UserError(f"{cause} Assign each its true CRS in your GIS.") from None
    require(overlaps, f"{path} and {onto.path} do not overlap on the ground. Check their georeferencing.")
    return warped


def _onto(image: ImageFile, grid: Grid) -> ImageFile:
    if image.grid is grid or not image.grid.must_warp_onto(grid):
        return image
    if isinstance(image, raster.Raster) and image.warp_onto(grid):
        return image
    return Remapped(image, grid, functools.partial(grid.located_in, image.grid))


def _assumed_in_warping(own: Grid, other: Grid) -> Iterator[Finding]:
    if any(grid.control and not isinstance(grid.control, tuple) for grid in (own, other)):
        remedy = "Where there is relief, orthorectify the images first."
        yield Finding("flat_ground", "Warping by RPCs assumes flat ground.", remedy)
    if not (own.crs and other.crs):
        yield Finding("no_crs", "An image has a position and no CRS, so it is taken to share the other's.")


class _Masked(Derived):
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
            cause = f"{_NOT_MASKED}, since {name} has too many values to be codes."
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
    with raster.open_raster(path) as file:
        samples = [file.read_mask(window)[0][..., band].ravel() for window in file.grid.whole.spread(256, 3)]
    return np.unique(np.concatenate(samples))

"""Reads PNG, JPEG and their like, which Pillow decodes faster than GDAL does, but only whole."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import kornia_rs
import numpy as np
import PIL.BmpImagePlugin
import PIL.ExifTags
import PIL.GifImagePlugin
import PIL.Image
import PIL.JpegImagePlugin
import PIL.PngImagePlugin
import PIL.WebPImagePlugin

from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Image, Valid, Window
from cdjax.imagery.readers.band_names import RGB
from cdjax.imagery.readers.grid import Grid, grid_beside
from cdjax.imagery.readers.image_file import ImageFile, damaged, require_decodable
from cdjax.imagery.readers.provenance import is_own_map
from cdjax.runtime import Finding

SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp"}

# These classes bypass `Image.open`, whose limit on pixels is lower and is shared by the whole process.
_FORMATS: dict[bytes, Callable[..., PIL.Image.Image]] = {
    b"\x89PNG": PIL.PngImagePlugin.PngImageFile,
    b"\xff\xd8": PIL.JpegImagePlugin.JpegImageFile,
    b"BM": PIL.BmpImagePlugin.BmpImageFile,
    b"GIF8": PIL.GifImagePlugin.GifImageFile,
    b"RIFF": PIL.WebPImagePlugin.WebPImageFile,
}
_PNG_BIT_DEPTH = 24
_AS_STORED, _WITH_ALPHA = ("L", "LA", "RGB", "RGBA"), ("LA", "RGBA")
_one_scene_at_a_time = threading.Lock()


class PlainImage(ImageFile):
    """Reads a picture with Pillow. Only its header is decoded until pixels are asked for."""

    def __init__(self, path: Path, image: PIL.Image.Image) -> None:
        require_decodable(path, image.height, image.width)
        self.path, self._image, self.orientation = path, image, _orientation(image)
        self.grid = grid_beside(path, image.height, image.width)
        self.is_lossy = image.format in ("JPEG", "WEBP") and image.mode != "RGBA"
        self._whole: Image | None = None
        if self.grid.is_placed:  # A GIS, which a world file is for, shows the pixels as they are stored.
            self.orientation = 1
        if self.orientation > 1:
            self.notes += (Finding("turned", "An image is turned as its EXIF orientation says."),)
            self.grid = Grid(*image.size) if self.orientation > 4 else self.grid

    @functools.cached_property
    def has_alpha(self) -> bool:  # type: ignore[override]
        return self._image.mode in _WITH_ALPHA and _is_transparency(self.path, self.path.stat().st_mtime_ns)

    @functools.cached_property
    def metadata(self) -> Metadata:  # type: ignore[override]
        mode = self._image.mode
        count = (len(mode) if mode in (*_AS_STORED, "1") else 3) - self.has_alpha
        return Metadata(count, "uint8", tags=RGB if count == len(RGB) else ())

    def read(self, window: Window) -> tuple[Image, Valid]:
        pixels = self._part(window)
        return pixels, pixels[..., -1] > 0 if self.has_alpha else None

    def _part(self, window: Window) -> Image:
        if window == self.grid.whole:
            if self._whole is None:
                self._whole = _oriented(self._pixels(), self.orientation)
                return self._whole
        elif self._whole is None:
            with _one_scene_at_a_time:
                self._whole = _scene(self.path, self.path.stat().st_mtime_ns, self.orientation)
        return self._whole[window.slices].copy()

    def _pixels(self) -> Image:
        if (self._image.format, self._image.mode) == ("PNG", "RGB") and not self._image.has_transparency_data:
            # Most data sets are of this kind, and this decoder is twice as fast. Pillow explains a failure.
            with contextlib.suppress(Exception):
                return np.asarray(kornia_rs.io.read_image_png_u8(str(self.path), "rgb"))
        image = self._decoded()
        if image.mode not in _AS_STORED:
            image = image.convert("L" if image.mode == "1" else "RGB")
        return np.atleast_3d(np.asarray(image))

    def read_mask(self, window: Window, by_number: bool = False) -> tuple[Image, Valid]:
        """Reads a palette's colours, since writers order them freely, or its indices if all are black.

        With `by_number` it reads the indices too, unless the whole picture is grey.
        """
        if self._image.mode == "P":
            palette = np.array(self._decoded().getpalette() or ()).reshape(-1, 3)
            used = palette[np.flatnonzero(self._image.histogram()[: len(palette)])]
            if not palette.any() or (by_number and (used != used[:, :1]).any()):
                return _oriented(np.asarray(self._image)[..., None], self.orientation)[window.slices], None
        pixels = self._part(window)
        # A mask's transparent pixels are its background.
        return pixels[..., :-1] * (pixels[..., -1:] > 0) if self._image.mode in _WITH_ALPHA else pixels, None

    def _decoded(self) -> PIL.Image.Image:
        try:
            self._image.load()
        except (OSError, ValueError, SyntaxError, EOFError) as error:
            raise damaged(self.path, error) from None
        return self._image


@contextlib.contextmanager
def open_plain(path: Path) -> Iterator[PlainImage | None]:
    """Yields the picture, or None if GDAL must read it: another format, 16 bits, or tags in a sidecar."""
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(path.open("rb"))
            header = file.peek(32)
            kind = next((kind for magic, kind in _FORMATS.items() if header.startswith(magic)), None)
            is_deep = header.startswith(b"\x89PNG") and header[_PNG_BIT_DEPTH : _PNG_BIT_DEPTH + 1] == b"\x10"
            is_plain = kind and path.suffix.lower() in SUFFIXES and not is_deep and not _has_tags_beside(path)
            image = PlainImage(path, kind(file)) if kind and is_plain else None
        except (OSError, ValueError, SyntaxError, EOFError, PIL.Image.DecompressionBombError) as error:
            raise damaged(path, error) from None
        yield image


def turned_like(mask: Path, image: ImageFile, by_number: bool) -> Image | None:
    """Returns the mask turned by the image's EXIF orientation, if it fits only the image as stored."""
    if isinstance(image, PlainImage) and image.orientation > 4 and mask.is_file():
        with open_plain(mask) as opened:
            if opened and opened.grid[1::-1] == image.grid[:2]:
                return _oriented(opened.read_mask(opened.grid.whole, by_number)[0], image.orientation)
    return None


def _orientation(image: PIL.Image.Image) -> int:
    exif = PIL.Image.Exif()
    with contextlib.suppress(Exception):  # Missing or damaged tags say nothing.
        exif.load(image.info["exif"])
        return found if (found := exif.get(PIL.ExifTags.Base.Orientation, 1)) in range(1, 9) else 1
    return 1


def _oriented(pixels: Image, orientation: int) -> Image:
    if orientation == 1:
        return pixels
    flipped = ((), (1,), (0, 1), (0,))[(orientation - 1) % 4]
    return np.ascontiguousarray(np.flip(pixels.swapaxes(0, 1) if orientation > 4 else pixels, flipped))


@functools.lru_cache(maxsize=3)
def _scene(path: Path, modified: int, orientation: int) -> Image:
    """Returns the decoded picture, which is cached while a pair's windows are read one after another."""
    with open_plain(path) as image:
        assert image
        return _oriented(image._pixels(), orientation)


@functools.lru_cache(maxsize=4096)
def _is_transparency(path: Path, modified: int) -> bool:
    """Tells whether the last band is transparency: nearly all clear or opaque, unlike near infrared."""
    return bool(np.isin(_scene(path, modified, 1)[::4, ::4, -1], (0, 255)).mean() > 0.9)


def _has_tags_beside(path: Path) -> bool:
    sidecar = path.with_name(f"{path.name}.aux.xml")
    tags = (b"<SRS", b"<GeoTransform", b"<GCPList", b"<NoDataValue", b"<Scale", b"<Offset")
    # A prior's sidecar is only for a GIS, and GDAL would decode the picture again for each window.
    with contextlib.suppress(OSError):
        return any(map(sidecar.read_bytes().__contains__, tags)) and not is_own_map(path)
    return False

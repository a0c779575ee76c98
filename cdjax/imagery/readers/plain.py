"""PNG, JPEG and their like, which Pillow decodes faster than GDAL does, but only whole."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import kornia_rs
import numpy as np
import PIL.BmpImagePlugin
import PIL.GifImagePlugin
import PIL.Image
import PIL.JpegImagePlugin
import PIL.PngImagePlugin
import PIL.WebPImagePlugin

from cdjax.errors import UserError, require
from cdjax.imagery.pairs import Image, Valid, Window
from cdjax.imagery.readers.grid import Grid

SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp"}
MAX_PIXELS = 2**30

# Their own classes rather than `Image.open`, whose limit on pixels is lower and shared by the whole process.
_FORMATS: dict[bytes, Callable[..., PIL.Image.Image]] = {
    b"\x89PNG": PIL.PngImagePlugin.PngImageFile,
    b"\xff\xd8": PIL.JpegImagePlugin.JpegImageFile,
    b"BM": PIL.BmpImagePlugin.BmpImageFile,
    b"GIF8": PIL.GifImagePlugin.GifImageFile,
    b"RIFF": PIL.WebPImagePlugin.WebPImageFile,
}
_PNG_BIT_DEPTH = 24
_AS_STORED = ("L", "LA", "RGB", "RGBA")
_one_scene_at_a_time = threading.Lock()


def damaged(path: Path, cause: object) -> UserError:
    return UserError(f"{path} is damaged or not an image ({cause}). Replace it, or remove its pair.")


def require_decodable(path: Path, height: int, width: int) -> None:
    require(
        height * width <= MAX_PIXELS,
        f"{path} claims {width} x {height} pixels, and its format must be decoded whole, up to 2^30 pixels. "
        "Convert it to a tiled GeoTIFF.",
    )


class PlainImage:
    """Only the header is read until pixels are asked for."""

    row_bytes = 0

    def __init__(self, path: Path, image: PIL.Image.Image) -> None:
        self.path, self._image = path, image
        self.grid = Grid(image.height, image.width)
        self.has_alpha = image.mode in ("LA", "RGBA")
        require_decodable(path, image.height, image.width)

    def read(self, window: Window) -> tuple[Image, Valid]:
        if window == self.grid.whole:
            pixels = self._pixels()
        else:
            with _one_scene_at_a_time:
                pixels = _scene(self.path, self.path.stat().st_mtime_ns)[window.slices].copy()
        return pixels, pixels[..., -1] > 0 if self.has_alpha else None

    def _pixels(self) -> Image:
        if (self._image.format, self._image.mode) == ("PNG", "RGB") and not self._image.has_transparency_data:
            # Most data sets are of this kind, and this decoder is twice as fast. Pillow explains a failure.
            with contextlib.suppress(Exception):
                return np.asarray(kornia_rs.io.read_image_png_u8(str(self.path), "rgb"))
        image = self._decoded()
        if image.mode not in _AS_STORED:
            image = image.convert("L" if image.mode == "1" else "RGB")
        return np.atleast_3d(np.asarray(image))

    def read_mask(self, window: Window) -> tuple[Image, Valid]:
        """A palette gives its colours, as writers order them freely. An all-black one gives its indices."""
        if self._image.mode == "P" and not any(self._decoded().getpalette() or ()):
            return np.asarray(self._image)[window.slices][..., None], None
        pixels, opaque = self.read(window)
        # A mask's transparent pixels are its background.
        return (pixels if opaque is None else pixels[..., :-1] * opaque[..., None]), None

    def _decoded(self) -> PIL.Image.Image:
        try:
            self._image.load()
        except (OSError, ValueError, SyntaxError, EOFError) as error:
            raise damaged(self.path, error) from None
        return self._image


@contextlib.contextmanager
def open_plain(path: Path) -> Iterator[PlainImage | None]:
    """None for a file that GDAL should read: another format, 16 bits, or with a CRS beside it."""
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(path.open("rb"))
            header = file.peek(32)
            kind = next((kind for magic, kind in _FORMATS.items() if header.startswith(magic)), None)
            is_deep = header.startswith(b"\x89PNG") and header[_PNG_BIT_DEPTH : _PNG_BIT_DEPTH + 1] == b"\x10"
            is_plain = kind and path.suffix.lower() in SUFFIXES and not is_deep and not _has_crs_beside(path)
            image = PlainImage(path, kind(file)) if kind and is_plain else None
        except (OSError, ValueError, SyntaxError, EOFError, PIL.Image.DecompressionBombError) as error:
            raise damaged(path, error) from None
        yield image


@functools.lru_cache(maxsize=3)
def _scene(path: Path, modified: int) -> Image:
    """Keeps a pair's files decoded while its windows are read one after another."""
    with open_plain(path) as image:
        assert image
        return image.read(image.grid.whole)[0]


def _has_crs_beside(path: Path) -> bool:
    sidecar = path.with_name(f"{path.name}.aux.xml")
    return sidecar.is_file() and b"<SRS" in sidecar.read_bytes()

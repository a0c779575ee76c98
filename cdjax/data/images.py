"""Decoding 8-bit images and masks."""

from pathlib import Path

import numpy as np
import PIL.Image

from cdjax.data.pairs import Image
from cdjax.errors import UserError, require

SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff"}


def read_image(path: Path) -> Image:
    image = _decode(path)
    require(
        image.mode in ("RGB", "P"),
        f"{path} has the pixel format {image.mode}, and cdjax reads 8-bit RGB. Convert it to that.",
    )
    return np.asarray(image.convert("RGB") if image.mode == "P" else image)


def read_mask(path: Path) -> np.ndarray:
    """A mask's 8-bit values, before anything is known of their meaning."""
    image = _decode(path)
    require(
        image.mode in ("1", "L", "P", "RGB", "RGBA"), f"{path} is no 8-bit mask. Convert it to 0 and 255."
    )
    return np.asarray(image if image.mode in ("L", "P") else image.convert("L"))


def _decode(path: Path) -> PIL.Image.Image:
    try:
        with PIL.Image.open(path) as image:
            image.load()
            return image
    except (OSError, ValueError, SyntaxError, PIL.Image.DecompressionBombError) as error:
        raise UserError(
            f"{path} is damaged or not an image ({error}). Replace it or remove its pair."
        ) from None

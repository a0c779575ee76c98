"""Changes the colour and tone of images as Pillow does, without moving a pixel.

The operations take 8-bit images of any number of bands. `in_bytes` carries them over to other types.
"""

from collections.abc import Callable

import cv2
import numpy as np

from cdjax.imagery import Bands, Image

_VALUES = np.arange(256)
_SMOOTH = np.array([[1, 1, 1], [1, 5, 1], [1, 1, 1]]) / 13
_CUTOUT_GREY = 127


def _look_up(image: Image, table: np.ndarray) -> Image:
    """Maps values through a table, which has a row for each value and perhaps a column for each band."""
    table = np.clip(table, 0, 255).astype(np.uint8).reshape(256, 1, -1)
    return cv2.LUT(image, np.ascontiguousarray(table)).reshape(image.shape)


def _histograms(image: Image) -> list[np.ndarray]:
    bands = range(image.shape[-1])
    return [cv2.calcHist([image], [band], None, [256], [0, 256]).ravel().astype(int) for band in bands]


def _blend(base: Image, image: Image, factor: float) -> Image:
    """Interpolates from `base` to `image`. It rounds down, as Pillow does."""
    return cv2.addWeighted(base, 1 - factor, image, factor, -0.499).reshape(image.shape)


def _grey(image: Image) -> np.ndarray:
    if image.shape[-1] == 3:
        return cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    return image.mean(-1, dtype=np.float32).round().astype(np.uint8)


def in_bytes(operation: Callable[[Image], Image], image: Image, bands: Bands) -> Image:
    """Adds the change that `operation` makes to an 8-bit copy, so that finer detail and outliers survive."""
    coarse = bands.to_bytes(image)
    if coarse is image:
        return operation(image)
    result = image + (operation(coarse).astype(np.float32) - coarse) * bands.grey_level
    if image.dtype.kind != "f":
        result = np.clip(result.round(), np.iinfo(image.dtype).min, np.iinfo(image.dtype).max)
    return result.astype(image.dtype)


def autocontrast(image: Image) -> Image:
    """Stretches each band to the full range."""
    tables = []
    for histogram in _histograms(image):
        low, high = np.flatnonzero(histogram)[[0, -1]]
        tables.append((_VALUES - low) * 255 / (high - low) if high > low else _VALUES)
    return _look_up(image, np.stack(tables, axis=1))


def equalize(image: Image) -> Image:
    """Flattens each band's histogram."""
    tables = []
    for histogram in _histograms(image):
        step = histogram[histogram > 0][:-1].sum() // 255
        tables.append((histogram.cumsum() - histogram + step // 2) // step if step else _VALUES)
    return _look_up(image, np.stack(tables, axis=1))


def brightness(image: Image, gains: float | np.ndarray, offset: float = 0) -> Image:
    """Multiplies the bands and adds the offset. It rounds down, as Pillow does."""
    count = image.shape[-1]
    matrix = np.zeros((count, count + 1))
    matrix.flat[:: count + 2], matrix[:, count] = gains, offset - 0.499
    return cv2.transform(image, matrix).reshape(image.shape)


def color(image: Image, factor: float) -> Image:
    return _blend(cv2.merge([_grey(image)] * image.shape[-1]), image, factor)


def contrast(image: Image, factor: float) -> Image:
    grey = round(cv2.mean(_grey(image))[0])
    return brightness(image, factor, grey * (1 - factor))


def sharpness(image: Image, factor: float) -> Image:
    smooth = image.copy()
    smooth[1:-1, 1:-1] = cv2.filter2D(image, -1, _SMOOTH).reshape(image.shape)[1:-1, 1:-1]
    return _blend(smooth, image, factor)


def posterize(image: Image, bits: int) -> Image:
    return _look_up(image, _VALUES >> (8 - bits) << (8 - bits))


def solarize(image: Image, threshold: int) -> Image:
    return _look_up(image, np.where(threshold > _VALUES, _VALUES, 255 - _VALUES))


OPERATIONS: dict[str, Callable[[Image, int], Image]] = {
    "identity": lambda image, level: image,
    "autocontrast": lambda image, level: autocontrast(image),
    "equalize": lambda image, level: equalize(image),
    "brightness": lambda image, level: brightness(image, 0.05 + 0.09 * level),
    "color": lambda image, level: color(image, 0.05 + 0.09 * level),
    "contrast": lambda image, level: contrast(image, 0.05 + 0.09 * level),
    "sharpness": lambda image, level: sharpness(image, 0.05 + 0.09 * level),
    "posterize": lambda image, level: posterize(image, 4 + int(0.4 * level)),
    "solarize": lambda image, level: solarize(image, 256 - int(25.6 * level)),
}
"""These are FPA's operations. Each takes a level from 1 to 9."""


def strong(image: Image, random: np.random.Generator, cutout: int = 16) -> Image:
    """Makes FPA's strong view: two operations, each applied half of the time, then a grey square."""
    for name in random.choice(list(OPERATIONS), size=2):
        level = int(random.integers(1, 10))
        if random.random() < 0.5:
            image = OPERATIONS[name](image, level)
    top, left = np.maximum(random.integers(image.shape[:2]) - cutout // 2, 0)
    image = image.copy()
    image[top : top + cutout, left : left + cutout] = _CUTOUT_GREY
    return image


def jitter(image: Image, strength: float, random: np.random.Generator) -> Image:
    """Scales brightness, contrast and colour, each by a factor within 1 +- `strength`."""
    if strength:
        for operation in (brightness, contrast, color):
            image = operation(image, random.uniform(1 - strength, 1 + strength))
    return image


def tint(image: Image, strength: float, random: np.random.Generator) -> Image:
    """Scales each band by a factor of its own, within 1 +- `strength`."""
    if not strength:
        return image
    return brightness(image, random.uniform(1 - strength, 1 + strength, image.shape[-1]))


def hue(image: Image, turn: float) -> Image:
    """Turns the hue by that share of the circle. Only three bands have one."""
    if image.shape[-1] != 3:
        return image
    table = np.stack([(_VALUES + round(256 * turn)) % 256, _VALUES, _VALUES], axis=1)
    return cv2.cvtColor(_look_up(cv2.cvtColor(image, cv2.COLOR_RGB2HSV_FULL), table), cv2.COLOR_HSV2RGB_FULL)


def blur(image: Image, sigma: float) -> Image:
    return cv2.GaussianBlur(image, (0, 0), sigma, borderType=cv2.BORDER_REPLICATE).reshape(image.shape)


def jitter_and_blur(image: Image, random: np.random.Generator) -> Image:
    """Makes UniMatch's strong view: 80% of the time four changes of colour, and 50% of the time a blur."""
    if random.random() < 0.8:
        factors = (*random.uniform(0.5, 1.5, 3), random.uniform(-0.25, 0.25))
        for index in random.permutation(4):
            image = (brightness, contrast, color, hue)[index](image, factors[index])
    return blur(image, random.uniform(0.1, 2)) if random.random() < 0.5 else image

"""Makes the weak view: it zooms, rescales, pads, crops and flips both dates and the label alike."""

import dataclasses
import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import cv2
import numpy as np
import PIL.Image
from jaxtyping import Int

from cdjax.data.settings import DataSettings
from cdjax.imagery import CHANGED, IGNORED, UNCHANGED, Conversion, Image, Pixels, is_marked

_COARSEST_STRIDE = 32
Anchors = Int[np.ndarray, "count 2"]
"""Anchors are the rows and columns of pixels, one of which a crop must hold."""

_MOST_ANCHORS = 2048
_RESIZED_WHOLE = 1.5
"""An axis of this many crops, or twice that once scaled, is resized whole, as in the papers' code."""
_REACH = 3
"""Cubic interpolation reads two pixels beyond a crop's edge, and rounding takes one more."""


class Zoom(NamedTuple):
    """Images shrink to the means of blocks, which leaves no aliasing, and cubic resizing does the rest."""

    block: int
    rest: float

    @classmethod
    def of(cls, factor: float) -> "Zoom":
        block = max(int(1 / factor + 1e-6), 1)
        return cls(block, round(factor * block, 6))

    @property
    def unit(self) -> int:
        """Returns the shortest side, in the files' pixels, that the network's strides divide once zoomed."""
        return self.block * (Fraction(self.rest).limit_denominator(8) / _COARSEST_STRIDE).denominator

    def length(self, in_files: int) -> int:
        return round(in_files // self.block * self.rest)


def _by_four_bands(operation: Callable[[np.ndarray], np.ndarray], image: Image) -> Image:
    """Applies one of OpenCV's warps, which take at most four bands, and drop the axis of a single one."""
    if 1 < image.shape[-1] <= 4:
        return operation(image)
    parts = (image[..., first : first + 4] for first in range(0, image.shape[-1], 4))
    return np.concatenate([np.atleast_3d(operation(part)) for part in parts], axis=-1)


def _antialiased(image: Image, rows: "Span", columns: "Span", kind: str) -> Image:
    """Resizes with Pillow, whose only image of several bands and no transparency is 8-bit RGB."""
    kept = np.array([[columns.kept.start, rows.kept.start], [columns.kept.stop, rows.kept.stop]])
    box = (kept * image.shape[1::-1] / (columns.length, rows.length)).ravel().tolist()
    size = tuple((kept[1] - kept[0]).tolist())
    resize = operator.methodcaller("resize", size, PIL.Image.Resampling[kind.upper()], box)
    if image.dtype == np.uint8 and image.shape[-1] == 3:
        return np.asarray(resize(PIL.Image.fromarray(image)))
    bands = [resize(PIL.Image.fromarray(band)) for band in np.moveaxis(image.astype("float32"), -1, 0)]
    return Conversion((), (1,), (0,), image.dtype.name)(np.dstack(bands))  # It rounds and clips.


def thin_out(array: np.ndarray, factor: int) -> np.ndarray:
    """Takes a middle pixel of each of `shrink`'s blocks, for maps whose values cannot be averaged."""
    rows, columns = (
        np.minimum(np.arange(max(length // factor, 1)) * factor + factor // 2, length - 1)
        for length in array.shape
    )
    return array[np.ix_(rows, columns)]


def shrink(pixels: Pixels, factor: int) -> Pixels:
    """Shrinks the images by block means, as prediction does, and the label by a vote of known pixels."""
    if factor == 1:
        return pixels
    height, width = (max(length // factor, 1) for length in pixels.label.shape)

    def block_means(array: np.ndarray) -> np.ndarray:
        whole_blocks = array[: height * factor, : width * factor]
        return cv2.resize(whole_blocks, (width, height), interpolation=cv2.INTER_AREA)

    def share(where: np.ndarray) -> np.ndarray:
        return block_means(where.astype(np.float32))

    marked = is_marked(pixels.label)
    changed, unchanged = share(marked), share(pixels.label == UNCHANGED)
    label = np.where(changed + unchanged > 0, changed >= unchanged, np.uint8(IGNORED))
    if (last := pixels.label.max(where=marked, initial=0)) > CHANGED:
        commonest = np.argmax([share(pixels.label == number) for number in range(1, last + 1)], axis=0) + 1
        label = np.where(label == CHANGED, commonest.astype(np.uint8), label)
    before, after = (_by_four_bands(block_means, date) for date in pixels[:2])
    return Pixels(before, after, label)


def anchors_in(where: np.ndarray) -> Anchors:
    """Returns the positions of a mask's pixels, evenly thinned out where they are many."""
    found = np.flatnonzero(where)
    return np.stack(np.divmod(found[:: len(found) // _MOST_ANCHORS + 1], where.shape[1]), axis=1)


def anchors_of_sparse(label: np.ndarray) -> Anchors:
    """Returns the labelled pixels of a label that has unlabelled ones, and else none."""
    return anchors_in(label != IGNORED) if label.max() == IGNORED else np.empty((0, 2), int)


class Span(NamedTuple):
    """A span is one axis of a crop: `source` is resized to `length` pixels, of which `kept` are the crop."""

    source: slice
    length: int
    kept: slice

    @classmethod
    def of(cls, original: int, scaled: int, corner: int, size: int) -> "Span":
        """Covers `size` pixels from `corner`, to within half a pixel, of an axis resized to `scaled`."""
        if max(original, scaled / 2) <= _RESIZED_WHOLE * size:
            return cls(slice(0, original), scaled, slice(corner, corner + min(size, scaled)))
        scale, size = scaled / original, min(size, scaled)
        start = max(math.floor(corner / scale) - _REACH, 0)
        stop = min(math.ceil((corner + size) / scale) + _REACH, original)
        length = max(round((stop - start) * scale), size)
        first = min(max(round(corner - start * scale), 0), length - size)
        return cls(slice(start, stop), length, slice(first, first + size))

    @property
    def to_source(self) -> tuple[float, float]:
        """Returns the step and the origin that take a pixel of the crop to its place in the source."""
        step = (self.source.stop - self.source.start) / self.length
        return step, self.source.start + (self.kept.start + 0.5) * step - 0.5


class Crop(NamedTuple):
    """A crop cuts each array of a pair alike, and computes only the pixels that it keeps."""

    size: int
    rows: Span
    columns: Span
    turns: int
    flips: bool
    motion: np.ndarray | None
    """Rotates and shifts the crop, as a 3x3 matrix."""
    resampling: str = "cubic"

    def image(self, image: Image, fill: tuple[float, ...]) -> Image:
        rescaled = _by_four_bands(self._resized if self.motion is None else self._warped, image)
        return _by_four_bands(self._turned, self._padded(rescaled, fill))

    def map(self, values: np.ndarray, fill: int) -> np.ndarray:
        """Cuts a label, or another map whose values cannot be interpolated."""
        return self._turned(self._padded(self._warped(values, cv2.INTER_NEAREST), fill))

    def _resized(self, image: Image) -> np.ndarray:
        """Cuts and resizes an image six times as fast as `_warped`, but cannot rotate it."""
        rows, columns = self.rows, self.columns
        part = image[rows.source, columns.source]
        if self.resampling != "cubic":
            return _antialiased(part, rows, columns, self.resampling)
        resized = cv2.resize(part, (columns.length, rows.length), interpolation=cv2.INTER_CUBIC)
        return resized[rows.kept, columns.kept]

    def _warped(self, array: np.ndarray, interpolation: int = cv2.INTER_CUBIC) -> np.ndarray:
        (down, top), (across, left) = self.rows.to_source, self.columns.to_source
        to_source, border = np.array([[across, 0, left], [0, down, top]]), cv2.BORDER_REPLICATE
        if self.motion is not None:
            # The ground that comes into view from beyond the image is its mirror image, label and all.
            to_source, border = to_source @ self.motion, cv2.BORDER_REFLECT
        extent = [span.kept.stop - span.kept.start for span in (self.columns, self.rows)]
        flags = interpolation | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(array, to_source, extent, flags=flags, borderMode=border)

    def _padded(self, array: np.ndarray, fill: object) -> np.ndarray:
        height, width, *bands = array.shape
        if height == width == self.size:
            return array
        canvas = np.repeat(np.full((1, self.size, *bands), fill, array.dtype), self.size, axis=0)
        canvas[:height, :width] = array
        return canvas

    def _turned(self, array: np.ndarray) -> np.ndarray:
        array = cv2.rotate(array, self.turns - 1) if self.turns else array
        return cv2.flip(array, 1) if self.flips else array


@dataclasses.dataclass(frozen=True)
class RandomCrop:
    """Draws crops at a random scale, place and orientation."""

    size: int
    min_scale: float
    max_scale: float
    quarter_turns: bool
    fill: tuple[float, ...]
    """This colour pads the bottom and right of an image that is smaller than the crop."""
    fill_label: int = UNCHANGED
    vertical_flips: bool = False
    max_rotation: float = 0.0
    max_shift: float = 0.0
    resampling: str = "cubic"

    @classmethod
    def from_settings(cls, data: DataSettings, fill: tuple[float, ...], zoom: float = 1) -> "RandomCrop":
        low, high = zoom * data.min_scale, zoom * data.max_scale
        label = IGNORED if data.ignore_padding else UNCHANGED
        moves = data.vertical_flips, data.max_rotation, data.max_shift, data.resampling
        return cls(data.crop_size, low, high, data.quarter_turns, fill, label, *moves)

    def __call__(self, pixels: Pixels, random: np.random.Generator) -> Pixels:
        crop = self.draw(pixels.label.shape, anchors_of_sparse(pixels.label), random)
        before, after = (crop.image(date, self.fill) for date in pixels[:2])
        return Pixels(before, after, crop.map(pixels.label, self.fill_label))

    def draw(self, shape: tuple[int, ...], anchors: Anchors, random: np.random.Generator) -> Crop:
        """Draws a crop of an image of that shape. It holds one of the anchors, if there are any."""
        scale = random.uniform(self.min_scale, self.max_scale)
        scaled = [max(round(length * scale), 1) for length in shape]
        corner = [int(random.integers(max(length - self.size, 0) + 1)) for length in scaled]
        if len(anchors):  # The crop moves as far as it must to hold one.
            for axis, place in enumerate(anchors[random.integers(len(anchors))].tolist()):
                target = int((place + 0.5) * scaled[axis] / shape[axis])
                corner[axis] = min(max(corner[axis], target - self.size + 1), target)
        flips, turns = random.random() < 0.5, random.integers(4) if self.quarter_turns else 0
        if self.vertical_flips:  # Half a turn is both flips.
            turns = (turns + 2 * random.integers(2)) % 4
        rows, columns = (Span.of(*axis, self.size) for axis in zip(shape, scaled, corner, strict=True))
        motion = None
        if self.max_rotation or self.max_shift:
            angle = random.uniform(-self.max_rotation, self.max_rotation)
            centre = [(min(length, self.size) - 1) / 2 for length in reversed(scaled)]
            motion = np.vstack([cv2.getRotationMatrix2D(centre, angle, 1), [0, 0, 1]])
            motion[:2, 2] += random.uniform(-self.max_shift, self.max_shift, 2) * self.size
        return Crop(self.size, rows, columns, int(turns), flips, motion, self.resampling)

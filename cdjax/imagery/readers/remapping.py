"""Resamples an image with OpenCV where GDAL cannot warp it: by control points, or under a shift."""

import functools
from collections.abc import Callable

import cv2
import numpy as np

from cdjax.imagery.pairs import Image, Valid, Window, both_valid
from cdjax.imagery.readers.grid import Grid, Points
from cdjax.imagery.readers.image_file import Derived, ImageFile, kept_type

Read = Callable[[Window], tuple[Image, Valid]]
Locate = Callable[[Points], Points]
"""Such a function maps places in the result to places in the source."""

_MESH = 32
"""Places are worked out this many pixels apart, and interpolated in between."""
_LONGEST_READ = 4096
"""Longer reads of a much finer source are split, to bound the memory. OpenCV takes no side over 32,767 px."""


class Remapped(Derived):
    def __init__(self, source: ImageFile, grid: Grid, locate: Locate) -> None:
        super().__init__(source)
        self.grid, self._locate = grid, locate

    def read(self, window: Window) -> tuple[Image, Valid]:
        return remap(self._source.read, self._source.grid, self._locate, window, cv2.INTER_LINEAR)

    def read_mask(self, window: Window, by_number: bool = False) -> tuple[Image, Valid]:
        read = functools.partial(self._source.read_mask, by_number=by_number)
        return remap(read, self._source.grid, self._locate, window, cv2.INTER_NEAREST)


class Translated(Derived):
    """Reads an image whole pixels further right and down, which needs no interpolation."""

    def __init__(self, source: ImageFile, right: int, down: int) -> None:
        super().__init__(source)
        self._origin = Window(-down, -right, 0, 0)

    def read(self, window: Window) -> tuple[Image, Valid]:
        wanted, whole = window.relative_to(self._origin), self.grid.whole
        overlaps = wanted.overlaps(whole)
        part = wanted.intersection(whole) if overlaps else Window(0, 0, 1, 1)
        found, has_data = self._source.read(part)
        if part == wanted:
            return found, has_data
        pixels, valid = np.zeros((*window[2:], found.shape[-1]), found.dtype), np.zeros(window[2:], bool)
        if overlaps:
            place = part.relative_to(wanted).slices
            pixels[place], valid[place] = found, True if has_data is None else has_data
        return pixels, valid


def remap(
    read: Read, source: Grid, locate: Locate, window: Window, interpolation: int
) -> tuple[Image, Valid]:
    """Resamples a window from the source. A pixel beyond it, or blended with its nodata, is nodata."""
    places, size = _places(locate, window), np.array([source.width, source.height])
    lowest, highest = np.array([cv2.minMaxLoc(axis)[:2] for axis in places]).T
    left, top = start = np.clip(np.floor(lowest), 0, size - 1).astype(int).tolist()
    right, bottom = np.clip(np.ceil(highest) + 1, np.add(start, 1), size).astype(int).tolist()
    if max(bottom - top, right - left) > _LONGEST_READ and max(window[2:]) > _MESH:
        return _in_halves(lambda half: remap(read, source, locate, half, interpolation), window)
    pixels, valid = read(Window(top, left, bottom - top, right - left))
    columns, rows = (axis - np.float32(first) for axis, first in zip(places, start, strict=True))

    def sample(array: np.ndarray) -> np.ndarray:
        return np.atleast_3d(cv2.remap(array, columns, rows, interpolation, borderMode=cv2.BORDER_REPLICATE))

    if valid is not None:  # NaN would spread even under a weight of 0.
        pixels = np.where(valid[..., None], pixels, 0)
        valid = sample(valid.astype(np.float32))[..., 0] > 0.999
    if (lowest < -0.5).any() or (highest >= size - 0.5).any():
        within = [(axis >= -0.5) & (axis < end - 0.5) for axis, end in zip(places, size, strict=True)]
        valid = both_valid(valid, within[0] & within[1])
    pixels = pixels.astype(kept_type(pixels.dtype.name), copy=False)
    in_fours = [sample(pixels[..., band : band + 4]) for band in range(0, pixels.shape[-1], 4)]
    return np.concatenate(in_fours, -1), valid


def _in_halves(read: Read, window: Window) -> tuple[Image, Valid]:
    axis = int(window.width > window.height)
    first = window._replace(**{("height", "width")[axis]: window[2 + axis] // 2})
    halves = [read(half) for half in (first, *window.without(first))]
    valid = [np.ones(pixels.shape[:2], bool) if valid is None else valid for pixels, valid in halves]
    return np.concatenate([pixels for pixels, _ in halves], axis), np.concatenate(valid, axis)


def _places(locate: Locate, window: Window) -> list[np.ndarray]:
    """Returns the source's column and row for each pixel of the window. 0 is the first pixel's centre."""
    # The mesh is fixed to the image, so that a pixel's place does not depend on the window.
    pixels = np.arange(window.width) + window.left, np.arange(window.height) + window.top
    knots = [np.arange(each[0] // _MESH, each[-1] // _MESH + 2) * _MESH for each in pixels]
    mesh = np.stack(np.meshgrid(*knots), -1)
    located = locate(mesh.reshape(-1, 2) + 0.5).reshape(mesh.shape) - 0.5
    located = np.nan_to_num(located, nan=-1e6).clip(-1e6, 1e7)
    across, down = (
        np.maximum(1 - np.abs(each[:, None] - its) / _MESH, 0)
        for each, its in zip(pixels, knots, strict=True)
    )
    return [(down @ located[..., axis] @ across.T).astype(np.float32) for axis in range(2)]

"""How far the later date's ground lies from the earlier one's, by correlating the directions of their edges.

A squared gradient is the same whichever side of an edge is brighter, so it survives another season or sensor.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np
import scipy.fft
from jaxtyping import Float

from cdjax.imagery.pairs import Image, Valid, Window
from cdjax.imagery.readers.grid import Points

REACH, NOTICEABLE = 32, 8
"""In pixels: the largest shift that is found, and the smallest that gets a warning."""

_WINDOW, _SMALLEST_WINDOW = 512, 96
_CLEAR, _RIVAL, _PEAK_RADIUS = 5.5, 0.94, 4
"""A peak must stand out by that many standard deviations, and no other may reach that share of it."""
_FEWEST_FOR_A_PLANE, _FEWEST_FOR_A_CURVE, _OUTLIER = 8, 20, 3.0


class Shift(NamedTuple):
    """The later date shows the earlier one's (column, row) that much further right and down."""

    terms: Float[np.ndarray, "terms 2"]
    """Of a polynomial in the place, as a share of the scene."""
    size: tuple[int, int]

    def at(self, pixels: Points) -> Points:
        return _powers(pixels / self.size, len(self.terms)) @ self.terms

    def locate(self, pixels: Points) -> Points:
        return pixels + self.at(pixels)

    @property
    def largest(self) -> float:
        places = np.mgrid[0:1:3j, 0:1:3j].reshape(2, -1).T * self.size  # type: ignore[misc]
        return float(np.linalg.norm(self.at(places), axis=1).max())

    def __str__(self) -> str:
        right, down = self.at(np.array([self.size]) / 2)[0].round().astype(int).tolist()
        across = f"{abs(right)} px {'left' if right < 0 else 'right'}"
        varying = f" in the middle, and up to {self.largest:.0f} px elsewhere" if len(self.terms) > 1 else ""
        return f"{across} and {abs(down)} px {'up' if down < 0 else 'down'}{varying}"


def measure(
    read: Callable[[Window], tuple[Image, Image, Valid]],
    whole: Window,
    across: int = 6,
    part: Window | None = None,
) -> Shift | None:
    """From up to `across` x `across` windows of that part. None where no peak is clear."""
    part = part or whole
    if min(part.height, part.width) < _SMALLEST_WINDOW:
        return None
    windows, size = part.spread(_WINDOW, across), (whole.width, whole.height)
    surfaces = [_correlation(*read(window)) for window in windows]
    clear = [
        (window, peak)
        for window, each in zip(windows, surfaces, strict=True)
        if (peak := _peak(each)) is not None
    ]
    if len(clear) >= _FEWEST_FOR_A_PLANE:
        centres = np.array(
            [(window.left + window.width / 2, window.top + window.height / 2) for window, _ in clear]
        )
        terms = _fit(centres / size, np.array([peak for _, peak in clear]))
        if terms is not None:
            return Shift(terms, size)
    peak = _peak(sum(surfaces[1:], surfaces[0]))
    # In whole pixels, which blurs nothing.
    return None if peak is None else Shift(peak[None].astype(float), size)


def _directions(image: Image, valid: Valid) -> np.ndarray:
    grey = image.mean(-1, dtype=np.float32)
    grey = grey if valid is None else np.where(valid, grey, 0)
    gradient = cv2.Sobel(grey, -1, 1, 0) + 1j * cv2.Sobel(grey, -1, 0, 1)
    if valid is not None:  # The edge of the data is in both dates, and at one place.
        gradient *= cv2.erode(valid.astype(np.uint8), np.ones((3, 3), np.uint8))
    strength = np.abs(gradient) ** 2
    if not strength.any():
        return gradient
    directions = gradient**2 / (strength + np.median(strength[strength > 0]))
    return (directions - directions.mean()) * np.outer(*map(_taper, grey.shape))


def _taper(length: int) -> np.ndarray:
    """Tukey's window, which fades over an eighth at each end. Hann's would waste most of the edges."""
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) / (length / 8)
    return np.sin(np.pi / 2 * np.minimum(from_end, 1), dtype=np.float32) ** 2


def _correlation(before: Image, after: Image, valid: Valid) -> Float[np.ndarray, "shifts shifts"]:
    earlier, later = (scipy.fft.fft2(_directions(date, valid)) for date in (before, after))
    shifts = np.arange(-REACH, REACH + 1)
    return scipy.fft.ifft2(later * earlier.conj()).real[np.ix_(shifts, shifts)]


def _peak(surface: np.ndarray) -> np.ndarray | None:
    """One on the rim may be the flank of a farther one."""
    row, column = np.unravel_index(surface.argmax(), surface.shape)
    peak = np.array([column, row]) - REACH
    # By the median, since the ridges that a grid of streets or fields leaves would swell a plain deviation.
    deviation = 1.4826 * np.median(np.abs(surface - np.median(surface)))
    far = np.abs(np.indices(surface.shape) - np.reshape([row, column], (2, 1, 1))).max(0) > _PEAK_RADIUS
    stands_out = (
        surface.max() - np.median(surface) > _CLEAR * deviation
        and surface[far].max() < _RIVAL * surface.max()
    )
    return peak if stands_out and np.abs(peak).max() < REACH else None


def _powers(places: Points, count: int) -> np.ndarray:
    x, y = (places - 0.5).T
    return np.column_stack([np.ones(len(x)), x, y, x * y, x**2, y**2][:count])


def _fit(places: Points, shifts: Points) -> np.ndarray | None:
    """A smooth field through most of the shifts. None where they do not vary, or agree on none."""
    design = _powers(places, 6 if len(places) >= _FEWEST_FOR_A_CURVE else 3)
    kept = list(range(len(places)))
    while len(kept) >= max(math.ceil(0.6 * len(places)), 2 * design.shape[1]):
        terms, _, rank, _ = np.linalg.lstsq(design[kept], shifts[kept])
        errors = np.linalg.norm(design[kept] @ terms - shifts[kept], axis=1)
        if errors.max() <= _OUTLIER:
            return (
                terms if rank == design.shape[1] and np.ptp(design[kept] @ terms, axis=0).max() > 2 else None
            )
        del kept[errors.argmax()]
    return None

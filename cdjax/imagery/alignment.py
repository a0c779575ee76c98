"""How far the later date's ground lies from the earlier one's, by correlating the directions of their edges.

A squared gradient is the same whichever side of an edge is brighter, so it survives another season or sensor.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np
import scipy.fft
from jaxtyping import Float

from cdjax.imagery.pairs import Image, Raw, Valid, Window
from cdjax.imagery.readers.grid import Points

REACH = 32
"""The largest shift that is found, in pixels."""

Read = Callable[[Window], tuple[Image, Image, Valid] | Raw]

_WINDOW, _GLANCE, _SMALLEST_WINDOW, _FEWEST_CLEAR = 512, 256, 96, 4
_CLEAR, _RIVAL, _PEAK_RADIUS = 5.5, 0.94, 4
"""A peak must stand out by that many standard deviations, and no other may reach that share of it."""
_ENOUGH_OUTLINE, _BETTER_FIT = 10_000, 1.05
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


def clear_shift(read: Read, whole: Window, part: Window) -> Shift | None:
    """Returns a shift that is sure to look like change. A look at small windows rules out most pairs."""
    if min(part.height, part.width) < _SMALLEST_WINDOW:
        return None
    windows, is_large = part.spread(_GLANCE, 3), min(part[2:]) > 4 * _GLANCE
    if is_large:  # Away from the corners, which often have no data, and on whole blocks of the files.
        rows, columns = (
            [(start + length * sixths // 6) // _GLANCE * _GLANCE for sixths in (1, 3, 5)]
            for start, length in ((part.top, part.height), (part.left, part.width))
        )
        windows = [
            Window(top, left, _GLANCE, _GLANCE).intersection(whole) for top in rows for left in columns
        ]
    correlations = [_correlation(*read(window)[:3]) for window in windows]
    surface, energy = (sum(each[1:], each[0]) for each in zip(*correlations, strict=True))
    peak = _clear_peak(surface, energy)
    if peak is not None:
        return measure(read, whole, part) or Shift(peak[None].astype(float), (whole.width, whole.height))
    # A shift that varies over a large scene has no common peak.
    varies = is_large and sum(_clear_peak(*each) is not None for each in correlations) >= _FEWEST_CLEAR
    return measure(read, whole, part) if varies else None


def _clear_peak(surface: np.ndarray, energy: float) -> np.ndarray | None:
    """Returns the peak if moving the date there would make far more of the edges agree.

    Leaning roofs and shadows leave weak peaks of up to 6 px in well registered pairs, such as LEVIR-CD's.
    """
    distance = math.dist(np.unravel_index(surface.argmax(), surface.shape), (REACH, REACH))
    if distance < 2 or surface.max() <= 0:
        return None
    in_place, gain = surface[REACH, REACH] / surface.max(), (surface.max() - surface[REACH, REACH]) / energy
    is_strong = gain > (0.12 if distance >= 4 else 0.2)
    is_far = gain > 0.015 and in_place < 0.7 and distance >= (6 if in_place < 0.25 else 8)
    return _peak(surface) if is_strong or is_far else None


def measure(read: Read, whole: Window, part: Window | None = None) -> Shift | None:
    """Returns the shift in up to 6 x 6 windows of that part, or None where no peak stands out."""
    part = part or whole
    if min(part.height, part.width) < _SMALLEST_WINDOW:
        return None
    windows, size = part.spread(_WINDOW, 6), (whole.width, whole.height)
    surfaces = [_correlation(*read(window)[:3])[0] for window in windows]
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


def labels_fit_unmoved(read: Read, read_label: Callable[[Window, bool], Image], whole: Window) -> bool:
    """Tells whether a label's outlines follow the aligned dates' edges better in place than moved.

    `read_label` gives it moved with the later date, or not.
    """
    strengths, lengths = np.zeros(2), np.zeros(2)
    for window in whole.tiles(2 * _WINDOW):
        if not (unmoved := _outline(read_label(window, False))).any():
            continue
        before, after, valid = read(window)[:3]
        edges = np.maximum(*(np.abs(_gradient(date, valid)) for date in (before, after)))
        for index, outline in enumerate((unmoved, _outline(read_label(window, True)))):
            on_it = edges[outline if valid is None else outline & valid]
            strengths[index], lengths[index] = strengths[index] + on_it.sum(), lengths[index] + on_it.size
        if lengths.min() > _ENOUGH_OUTLINE:
            break
    in_place, moved = strengths / np.maximum(lengths, 1)
    return bool(in_place > _BETTER_FIT * moved)


def _outline(label: Image) -> np.ndarray:
    values = label[..., 0].astype(np.float32)
    steps = cv2.morphologyEx(values, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    return steps > (64 if len(np.unique(values[::2, ::2])) > 16 else 0)  # A JPEG's noise is no outline.


def _gradient(image: Image, valid: Valid) -> np.ndarray:
    grey = functools.reduce(np.add, (band.astype(np.float32) for band in image.transpose(2, 0, 1)))
    grey = grey if valid is None else np.where(valid, grey, 0)
    gradient = cv2.Sobel(grey, -1, 1, 0) + 1j * cv2.Sobel(grey, -1, 0, 1)
    if valid is not None:  # The edge of the data is in both dates, and at one place.
        gradient *= cv2.erode(valid.astype(np.uint8), np.ones((3, 3), np.uint8))
    return gradient


def _directions(image: Image, valid: Valid) -> np.ndarray:
    gradient = _gradient(image, valid)
    strength = gradient.real**2 + gradient.imag**2
    some = strength.ravel()[::7]
    if not some.any():
        return gradient * 0
    directions = gradient * gradient * (1 / (strength + np.median(some[some > 0])))
    return (directions - directions.mean()) * _taper(*gradient.shape)


@functools.lru_cache(maxsize=8)
def _taper(height: int, width: int) -> np.ndarray:
    """Returns Tukey's window, which fades over an eighth at each end. Hann's would waste most edges."""
    from_end = (np.minimum(np.arange(each), np.arange(each)[::-1]) / (each / 8) for each in (height, width))
    return np.outer(*(np.sin(np.pi / 2 * np.minimum(each, 1), dtype=np.float32) ** 2 for each in from_end))


def _correlation(
    before: Image, after: Image, valid: Valid
) -> tuple[Float[np.ndarray, "shifts shifts"], float]:
    """Returns how well the edges agree under each shift, and the most that this could be."""
    directions = [_directions(date, valid) for date in (before, after)]
    energy = math.sqrt(math.prod(float(np.vdot(each, each).real) for each in directions))
    earlier, later = map(scipy.fft.fft2, directions)
    shifts = np.arange(-REACH, REACH + 1)
    return scipy.fft.ifft(scipy.fft.ifft(later * earlier.conj())[:, shifts], axis=0)[shifts].real, energy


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

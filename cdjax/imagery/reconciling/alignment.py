"""Measures how far the later date is shifted against the earlier, by correlating their edges' directions.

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
from cdjax.imagery.readers.grid import Points, mesh

Read = Callable[[Window], tuple[Image, Image, Valid] | Raw]

_REACH = 32
"""No shift of more than this many pixels is found."""
_WINDOW, _SMALL_WINDOW, _SMALLEST_SCENE = 512, 256, 96
_PEAK_DEVIATIONS, _RIVAL_SHARE, _PEAK_RADIUS = 5.5, 0.94, 4
"""A peak must stand out by that many standard deviations, and no other may reach that share of it."""
_ENOUGH_OUTLINE, _BETTER_FIT = 10_000, 1.05
_FEWEST_CLEAR, _FEWEST_FOR_A_PLANE, _FEWEST_FOR_A_CURVE, _OUTLIER = 4, 8, 20, 3.0


class Shift(NamedTuple):
    """A shift says how much further right and down the later date shows each pixel of the earlier."""

    terms: Float[np.ndarray, "terms 2"]
    """These are the coefficients of 1, x, y, xy, x^2 and y^2. Both x and y run from -0.5 to 0.5."""
    size: tuple[int, int]

    def at(self, pixels: Points) -> Points:
        return _powers(pixels / self.size, len(self.terms)) @ self.terms

    def locate(self, pixels: Points) -> Points:
        return pixels + self.at(pixels)

    @property
    def largest(self) -> float:
        return float(np.linalg.norm(self.at(mesh(*self.size)), axis=1).max())

    def __str__(self) -> str:
        right, down = self.at(np.array([self.size]) / 2)[0].round().astype(int).tolist()
        across = f"{abs(right)} px {'left' if right < 0 else 'right'}"
        varying = f" in the middle, and up to {self.largest:.0f} px elsewhere" if len(self.terms) > 1 else ""
        return f"{across} and {abs(down)} px {'up' if down < 0 else 'down'}{varying}"


def clear_shift(read: Read, whole: Window, part: Window) -> Shift | None:
    """Returns the shift only if it would surely look like change. Small windows rule out most pairs."""
    if min(part.height, part.width) < _SMALLEST_SCENE:
        return None
    side = _SMALL_WINDOW
    windows, is_large = part.spread(side, 3), min(part[2:]) > 4 * side
    if is_large:  # Avoid the corners, which often have no data, and read whole blocks of the files.
        rows, columns = (
            [(start + length * sixths // 6) // side * side for sixths in (1, 3, 5)]
            for start, length in ((part.top, part.height), (part.left, part.width))
        )
        windows = [Window(top, left, side, side).intersection(whole) for top in rows for left in columns]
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
    distance = math.dist(np.unravel_index(surface.argmax(), surface.shape), (_REACH, _REACH))
    if distance < 2 or surface.max() <= 0:
        return None
    unmoved = surface[_REACH, _REACH]
    in_place, gain = unmoved / surface.max(), (surface.max() - unmoved) / energy
    is_strong = gain > (0.12 if distance >= 4 else 0.2)
    is_far = gain > 0.015 and in_place < 0.7 and distance >= (6 if in_place < 0.25 else 8)
    return _peak(surface) if is_strong or is_far else None


def measure(read: Read, whole: Window, part: Window | None = None) -> Shift | None:
    """Returns the shift in up to 6 x 6 windows of that part, or None where no peak stands out."""
    part = part or whole
    if min(part.height, part.width) < _SMALLEST_SCENE:
        return None
    windows, size = part.spread(_WINDOW, 6), (whole.width, whole.height)
    surfaces = [_correlation(*read(window)[:3])[0] for window in windows]
    peaks = map(_peak, surfaces)
    clear = {window: peak for window, peak in zip(windows, peaks, strict=True) if peak is not None}
    if len(clear) >= _FEWEST_FOR_A_PLANE:
        centres = np.array([(left + width / 2, top + height / 2) for top, left, height, width in clear])
        if (terms := _fit(centres / size, np.array(list(clear.values())))) is not None:
            return Shift(terms, size)
    peak = _peak(sum(surfaces[1:], surfaces[0]))
    # A shift by whole pixels blurs nothing.
    return None if peak is None else Shift(peak[None].astype(float), size)


def labels_fit_unmoved(read: Read, read_label: Callable[[Window, bool], Image], whole: Window) -> bool:
    """Tells whether a label's outlines follow the aligned dates' edges better in place than moved.

    `read_label(window, is_moved)` reads the label, either moved with the later date or in place.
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
    if valid is not None:  # Both dates share the edge of the data, which would vote for no shift.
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
    # `scipy.signal` has it too, but takes over a second to import.
    from_end = (np.minimum(np.arange(each), np.arange(each)[::-1]) / (each / 8) for each in (height, width))
    return np.outer(*(np.sin(np.pi / 2 * np.minimum(each, 1), dtype=np.float32) ** 2 for each in from_end))


def _correlation(before: Image, after: Image, valid: Valid) -> tuple[Float[np.ndarray, "n n"], float]:
    """Returns how well the edges agree under each shift, and the most that this could be."""
    directions = [_directions(date, valid) for date in (before, after)]
    energy = math.sqrt(math.prod(float(np.vdot(each, each).real) for each in directions))
    earlier, later = map(scipy.fft.fft2, directions)
    shifts = np.arange(-_REACH, _REACH + 1)
    return scipy.fft.ifft(scipy.fft.ifft(later * earlier.conj())[:, shifts], axis=0)[shifts].real, energy


def _peak(surface: np.ndarray) -> np.ndarray | None:
    """Returns the shift that stands out, if any. One on the rim may be the flank of a farther peak."""
    row, column = np.unravel_index(surface.argmax(), surface.shape)
    peak = np.array([column, row]) - _REACH
    # A grid of streets or fields leaves ridges, which would swell a plain deviation, but not the median's.
    deviation = 1.4826 * np.median(np.abs(surface - np.median(surface)))
    far = np.abs(np.indices(surface.shape) - np.reshape([row, column], (2, 1, 1))).max(0) > _PEAK_RADIUS
    stands_out = surface.max() - np.median(surface) > _PEAK_DEVIATIONS * deviation
    is_alone = surface[far].max() < _RIVAL_SHARE * surface.max()
    return peak if stands_out and is_alone and np.abs(peak).max() < _REACH else None


def _powers(places: Points, count: int) -> np.ndarray:
    x, y = (places - 0.5).T
    return np.column_stack([np.ones(len(x)), x, y, x * y, x**2, y**2][:count])


def _fit(places: Points, shifts: Points) -> np.ndarray | None:
    """Fits a polynomial to the shifts, dropping outliers. Returns None if they are constant or fit none."""
    design = _powers(places, 6 if len(places) >= _FEWEST_FOR_A_CURVE else 3)
    kept = list(range(len(places)))
    while len(kept) >= max(math.ceil(0.6 * len(places)), 2 * design.shape[1]):
        terms, _, rank, _ = np.linalg.lstsq(design[kept], shifts[kept])
        errors = np.linalg.norm(design[kept] @ terms - shifts[kept], axis=1)
        if errors.max() <= _OUTLIER:
            varies = np.ptp(design[kept] @ terms, axis=0).max() > 2
            return terms if varies and rank == design.shape[1] else None
        del kept[errors.argmax()]
    return None

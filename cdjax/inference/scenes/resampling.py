"""Brings probabilities from the pixels that a model saw onto those of the user's image, strip by strip."""

from collections.abc import Iterator

import numpy as np
from rasterio import Affine

from cdjax.imagery.pairs import Window
from cdjax.imagery.writers.rasters import STRIP_HEIGHT, Strip


def resampled(strips: Iterator[Strip], source: Window, target: Window, to_source: Affine) -> Iterator[Strip]:
    """Interpolates bilinearly. `to_source` scales and moves the target's pixels onto the source's."""
    columns = ((np.arange(target.width) + 0.5) * to_source.a + to_source.c - 0.5).clip(0, source.width - 1)
    rows = ((np.arange(target.height) + 0.5) * to_source.e + to_source.f - 0.5).clip(0, source.height - 1)
    first, held = next(strips)
    for top in range(0, target.height, STRIP_HEIGHT):
        wanted = rows[top : top + STRIP_HEIGHT]
        while first + held.shape[-2] <= np.ceil(wanted[-1]):
            held = np.concatenate([held, next(strips).values], -2)
        first, held = int(wanted[0]), held[..., int(wanted[0]) - first :, :]
        needed = held[..., : int(wanted[-1]) - first + 2, :]
        across = _interpolated(needed.swapaxes(-1, -2), columns).swapaxes(-1, -2)
        yield Strip(top, _interpolated(np.ascontiguousarray(across), wanted - first))
    for _ in strips:  # The tiles of a scene must all be taken before the next one's.
        pass


def _interpolated(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Returns the values at those fractional rows. Beside NaN, the nearer row counts alone."""
    above, below = (values[..., each(rows).astype(int), :] for each in (np.floor, np.ceil))
    share = (rows % 1).astype(np.float32)[:, None]
    blend = above + (below - above) * share
    if (missing := np.isnan(blend)).any():
        return np.where(missing, np.where(share < 0.5, above, below), blend)
    return blend

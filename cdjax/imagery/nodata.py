"""Recognises fill values that no nodata tag declares."""

import numpy as np

from cdjax.imagery.pairs import Image
from cdjax.runtime import Finding

_FILLS, _HUGE = (-9999, -10000, -32768), 1e30


def is_fill(image: Image) -> np.ndarray | None:
    """Returns a mask of the values that cannot be data, or None if there are none."""
    if image.dtype.kind == "u":
        return None
    if not (np.fmin.reduce(image, None) <= max(_FILLS) or np.fmax.reduce(image, None) > _HUGE):
        return None  # The extremes are much quicker to find than the mask.
    found = np.isin(image, _FILLS) | (np.isfinite(image) & (np.abs(image) > _HUGE))
    return found if found.any() else None


def fill_note(value: float) -> Finding:
    return Finding("fill", f"The value {value:.6g} cannot be data, so it counts as nodata.")


def differs(image: Image, value: float) -> np.ndarray:
    """Returns where there is data. 0 and 255 are ordinary too, so all bands must have them for nodata."""
    has_data = image != (np.float32(value) if image.dtype == np.float32 else value)
    return has_data.any(-1) if value in (0, 255) else has_data.all(-1)

"""Fill that no tag declares."""

import numpy as np

from cdjax.findings import Finding, warning
from cdjax.imagery.pairs import Image, Valid, Window

_FILLS, _HUGE = (-9999, -32768), 1e30
_COLLAR_DEPTH, _COLLAR_SHARE, _OTHER_SHARE = 4, 0.1, 0.5


def is_fill(image: Image) -> np.ndarray | None:
    """Which values cannot be data. None if there are none."""
    if image.dtype.kind == "u" or not (
        np.fmin.reduce(image, None) <= max(_FILLS) or np.fmax.reduce(image, None) > _HUGE
    ):
        return None
    found = np.isin(image, _FILLS) | (np.isfinite(image) & (np.abs(image) > _HUGE))
    return found if found.any() else None


def fill_value(image: Image) -> float | None:
    return None if (found := is_fill(image)) is None else float(image[found][0])


def fill_note(value: float) -> Finding:
    return Finding("fill", f"The value {value:.6g} cannot be data, so it counts as nodata.")


def differs(image: Image, value: float) -> np.ndarray:
    """0 and 255 are also ordinary values, so they are nodata only where all bands have them."""
    has_data = image != (np.float32(value) if image.dtype == np.float32 else value)
    return has_data.any(-1) if value in (0, 255) else has_data.all(-1)


def collar_notes(image: Image, valid: Valid, window: Window, whole: Window) -> list[Finding]:
    """A warning if all bands have one value along an edge of the whole image that this window touches."""
    edges = (
        (window.top == 0, np.s_[:_COLLAR_DEPTH], 0),
        (window.top + window.height == whole.height, np.s_[-_COLLAR_DEPTH:], 0),
        (window.left == 0, np.s_[:, :_COLLAR_DEPTH], 1),
        (window.left + window.width == whole.width, np.s_[:, -_COLLAR_DEPTH:], 1),
    )
    for touches, edge, across in edges:
        if not touches:
            continue
        strip = image[edge]
        # Cloud and roofs saturate too, so any value but black must fill a corner and much of the edge.
        corners = {each[0].item() for each in (strip[0, 0], strip[-1, -1]) if (each == each[0]).all()} - {0}
        for value in [0] * (not strip.all()) + sorted(corners):
            flat = np.asarray((strip == value).all(-1))
            share = (flat if valid is None else flat & valid[edge]).all(across).mean()
            if share > (_OTHER_SHARE if value else _COLLAR_SHARE) and (
                _has_texture(image) if value else image.any()
            ):
                color = "white" if value == 255 and image.dtype == np.uint8 else "flat" if value else "black"
                remedy = f"Declare it with --nodata={value:g} or data.nodata={value:g}."
                return [
                    warning("collar", f"A date has a {color} collar, which may look like change.", remedy)
                ]
    return []


def _has_texture(image: Image) -> bool:
    return len(np.unique(image[::4, ::4])) > 16

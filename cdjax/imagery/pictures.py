"""Draws errors and change as pictures, and embeds pictures in pages."""

import base64
import io

import numpy as np
import PIL.Image

from cdjax.imagery.labels.values import IGNORED

Color = tuple[int, ...]

# Okabe and Ito's colours can be told apart with any kind of colour blindness.
ERROR_COLORS = {
    "unchanged": (0, 0, 0),
    "false alarm": (230, 159, 0),
    "missed": (86, 180, 233),
    "found": (255, 255, 255),
    "ignored": (120, 120, 120),
}
CHANGE_COLOR = (255, 60, 60)


def error_map(label: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    """Paints each pixel in the `ERROR_COLORS` of its outcome. Any class counts as change."""
    outcome = np.where(label == IGNORED, 4, 2 * (label > 0) + (prediction > 0))
    return np.array(list(ERROR_COLORS.values()), np.uint8)[outcome]


def triptych(before: np.ndarray, after: np.ndarray, share: np.ndarray, color: np.ndarray) -> np.ndarray:
    """Draws both dates, then each pixel's share of change over the later one. Wide scenes are stacked."""
    cover = np.sqrt(share)[..., None]  # The root keeps objects smaller than a pixel visible.
    marked = (1 - cover) * 0.6 * after.mean(-1, keepdims=True) + cover * color
    axis = 0 if before.shape[1] > 1.5 * before.shape[0] else 1
    gap = np.full_like(before.take([0] * 8, axis), 255)
    return np.concatenate([before, gap, after, gap, marked.astype(np.uint8)], axis)


def embedded(pixels: np.ndarray, kind: str, size: int = 320) -> str:
    """Returns a thumbnail as a data URI. `kind` is "png" or "jpeg"."""
    image, encoded = PIL.Image.fromarray(pixels), io.BytesIO()
    image.thumbnail((size, size))
    image.save(encoded, kind, quality=88)
    return data_uri(encoded, kind)


def data_uri(encoded: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"

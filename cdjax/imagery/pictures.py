"""Pairs, labels and errors as pictures."""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import PIL.Image
from matplotlib import colormaps
from numpy.lib.stride_tricks import sliding_window_view

Color = tuple[int, ...]

# Told apart with any kind of colour blindness (Okabe and Ito's palette).
ERROR_COLORS = {
    "unchanged": (0, 0, 0),
    "false alarm": (230, 159, 0),
    "missed": (86, 180, 233),
    "found": (255, 255, 255),
    "ignored": (120, 120, 120),
}
CHANGE_COLOR = (255, 60, 60)
_OUTLINE = ERROR_COLORS["false alarm"]
_PICTURE_SIZE = 320


class Sample(NamedTuple):
    name: str
    before: np.ndarray
    after: np.ndarray
    label: np.ndarray
    prediction: np.ndarray


class PseudoLabelExample(NamedTuple):
    """An unlabelled pair: both dates of its weak view and of the student's, and what it was taught."""

    weak: list[np.ndarray]
    seen: list[np.ndarray]
    changed: np.ndarray
    weight: np.ndarray
    pasted: np.ndarray | None
    uncertainty: np.ndarray | None


def error_map(label: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    """Both number any classes from 1. The label has 255 where it is ignored."""
    outcome = np.where(label == 255, 4, 2 * (label > 0) + (prediction > 0))
    return np.array(list(ERROR_COLORS.values()), np.uint8)[outcome]


def class_map(label: np.ndarray, colors: Sequence[Color]) -> np.ndarray:
    palette = [ERROR_COLORS["unchanged"], *colors, *[ERROR_COLORS["ignored"]] * (255 - len(colors))]
    return np.array(palette, np.uint8)[label]


def triptych(before: np.ndarray, after: np.ndarray, share: np.ndarray, color: np.ndarray) -> np.ndarray:
    """Both dates, and each pixel's share of change over a dim later date. Wide scenes are stacked."""
    cover = np.sqrt(share)[..., None]  # So that objects smaller than a pixel still show.
    marked = (1 - cover) * 0.6 * after.mean(-1, keepdims=True) + cover * color
    axis = 0 if before.shape[1] > 1.5 * before.shape[0] else 1
    gap = np.full_like(before.take([0] * 8, axis), 255)
    return np.concatenate([before, gap, after, gap, marked.astype(np.uint8)], axis)


def sample_pictures(sample: Sample, colors: Sequence[Color]) -> dict[str, str]:
    """`colors` has one for each class."""
    found = class_map(sample.prediction, colors) if colors else error_map(sample.label, sample.prediction)
    return {
        "Before": embedded(sample.before, "jpeg"),
        "After": embedded(sample.after, "jpeg"),
        "Label": embedded(class_map(sample.label, colors or [ERROR_COLORS["found"]]), "png"),
        "Map" if colors else "Errors": embedded(found, "png"),
    }


def pseudo_label_pictures(example: PseudoLabelExample) -> dict[str, str]:
    def outlined(pixels: np.ndarray) -> np.ndarray:
        if example.pasted is None:
            return pixels
        inside = sliding_window_view(np.pad(example.pasted, 1), (3, 3)).all((-2, -1))
        return np.where((example.pasted & ~inside)[..., None], np.array(_OUTLINE, np.uint8), pixels)

    grey = np.array(ERROR_COLORS["ignored"])
    label = grey + example.weight[..., None] * (255 * example.changed[..., None] - grey)
    pictures = dict(zip(("Before", "After"), example.weak, strict=True))
    if example.uncertainty is not None:
        pictures["Uncertainty"] = colormaps["magma"](example.uncertainty, bytes=True)[..., :3]
    pictures["Student's before"], pictures["Student's after"] = map(outlined, example.seen)
    pictures["Pseudo-label"] = outlined(label.round().astype(np.uint8))
    return {heading: embedded(pixels, "png") for heading, pixels in pictures.items()}


def embedded(pixels: np.ndarray, kind: str, size: int = _PICTURE_SIZE) -> str:
    image, encoded = PIL.Image.fromarray(pixels), io.BytesIO()
    image.thumbnail((size, size))
    image.save(encoded, kind, quality=88)
    return data_uri(encoded, kind)


def data_uri(encoded: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"

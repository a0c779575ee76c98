"""Draws the samples and pseudo-labels that a run's report shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from numpy.lib.stride_tricks import sliding_window_view

from cdjax.imagery.pictures import ERROR_COLORS, Color, embedded, error_map


class Sample(NamedTuple):
    name: str
    before: np.ndarray
    after: np.ndarray
    label: np.ndarray
    prediction: np.ndarray


class PseudoLabelExample(NamedTuple):
    """An example holds an unlabelled pair's weak view, the student's view, and its pseudo-label."""

    weak: list[np.ndarray]
    seen: list[np.ndarray]
    changed: np.ndarray
    weight: np.ndarray
    pasted: np.ndarray | None
    uncertainty: np.ndarray | None


def class_map(label: np.ndarray, colors: Sequence[Color]) -> np.ndarray:
    palette = [ERROR_COLORS["unchanged"], *colors, *[ERROR_COLORS["ignored"]] * (255 - len(colors))]
    return np.array(palette, np.uint8)[label]


def sample_pictures(sample: Sample, colors: Sequence[Color]) -> dict[str, str]:
    """Returns the pictures of a sample as data URIs, by heading. `colors` has one for each class."""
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
        color = np.array(ERROR_COLORS["false alarm"], np.uint8)
        return np.where((example.pasted & ~inside)[..., None], color, pixels)

    grey = np.array(ERROR_COLORS["ignored"])
    label = grey + example.weight[..., None] * (255 * example.changed[..., None] - grey)
    pictures = dict(zip(("Before", "After"), example.weak, strict=True))
    if example.uncertainty is not None:
        pictures["Uncertainty"] = colormaps["magma"](example.uncertainty, bytes=True)[..., :3]
    pictures["Student's before"], pictures["Student's after"] = map(outlined, example.seen)
    pictures["Pseudo-label"] = outlined(label.round().astype(np.uint8))
    return {heading: embedded(pixels, "png") for heading, pixels in pictures.items()}

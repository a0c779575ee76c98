"""Draws the test samples that a run's report shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cdjax.imagery.pictures import ERROR_COLORS, Color, embedded, error_map


class Sample(NamedTuple):
    name: str
    before: np.ndarray
    after: np.ndarray
    label: np.ndarray
    prediction: np.ndarray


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

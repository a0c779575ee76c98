"""Holds the map that the probe of `cdjax label` gives for one tile."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from cdjax.imagery.labels.values import IGNORED
from cdjax.imagery.pairs import Label


class CellMap(NamedTuple):
    logits: Float[np.ndarray, "h w"]
    """A logit is positive where change is mapped."""
    classes: UInt8[np.ndarray, "h w"]
    """Each cell has the number of its likeliest class, or 1 for binary change."""

    def label(self, height: int, width: int, margin: float = 0) -> Label:
        """Enlarges the map to a label, in which pixels with a logit within `margin` of 0 are ignored."""
        logits = cv2.resize(self.logits, (width, height), interpolation=cv2.INTER_LINEAR)
        classes = cv2.resize(self.classes, (width, height), interpolation=cv2.INTER_NEAREST_EXACT)
        return np.where(np.abs(logits) < margin, np.uint8(IGNORED), classes * (logits > 0))

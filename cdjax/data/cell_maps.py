"""A tile's map as a probe draws it, cell by cell."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from cdjax.imagery.pairs import IGNORED, Label


class CellMap(NamedTuple):
    lead: Float[np.ndarray, "h w"]
    """Log-odds, which are positive where it maps change."""
    classes: UInt8[np.ndarray, "h w"]
    """The number of each cell's likeliest class, or 1 for binary change."""

    def label(self, height: int, width: int, margin: float = 0) -> Label:
        """Pixels whose log-odds lie within `margin` of 0 are ignored."""
        lead = cv2.resize(self.lead, (width, height), interpolation=cv2.INTER_LINEAR)
        label = cv2.resize(self.classes, (width, height), interpolation=cv2.INTER_NEAREST_EXACT) * (lead > 0)
        return np.where(np.abs(lead) < margin, np.uint8(IGNORED), label)

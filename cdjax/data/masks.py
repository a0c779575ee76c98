"""What the values of a data set's masks mean."""

import numpy as np
from jaxtyping import Int

from cdjax.errors import require

_STRAY_SHARE = 0.01


def change_threshold(histogram: Int[np.ndarray, "256"]) -> int:
    """Values above the result mean change.

    The histogram is that of all the labels in use, since a single mask cannot tell 0/1 from noise.
    """
    values = np.flatnonzero(histogram)
    threshold = 0 if values.max() <= 1 else 127
    require(
        histogram[threshold + 1 :].any(),
        f"No label has a changed pixel: their values are {values[:8].tolist()}. Mark change with 1 or 255.",
    )
    # JPEG noise spreads over many values near 0 and 255; a class of its own stands out.
    stray = histogram[1:255].max() if threshold else 0
    require(
        stray <= _STRAY_SHARE * histogram.sum(),
        f"The labels hold more than two classes: the values {np.sort(np.argsort(-histogram)[:3]).tolist()} "
        "are all common. Mark change with 255 and the rest with 0.",
    )
    return threshold

"""Splits objects that touch, by a watershed on their probability."""

from collections.abc import Iterable, Iterator

import cv2
import numpy as np
import scipy.ndimage
import skimage.morphology
import skimage.segmentation

from cdjax.imagery.writers.rasters import STRIP_HEIGHT, Strip, with_neighbours
from cdjax.inference.decisions import marked

_DEPTH = 0.5
"""The logit must dip this far between two peaks for them to be two objects."""
_SUREST = 0.99
"""Probabilities are clipped to this, since higher ones say nothing about outlines."""


def with_basins(strips: Iterable[Strip], threshold: float) -> Iterator[tuple[Strip, np.ndarray]]:
    """Yields each strip with its basins: numbers that differ between the parts of an object.

    An object that is taller than a strip stays whole. Any other is seen whole from each strip that it
    reaches, so that those agree.
    """
    for strip, around, own in with_neighbours(strips, marked, STRIP_HEIGHT):
        mask = (around > threshold).view(np.uint8)
        _, objects, boxes, _ = cv2.connectedComponentsWithStats(mask, connectivity=4)
        basins = np.zeros(around.shape, np.int32)
        for number, (left, top, width, height, _) in enumerate(boxes.tolist()[1:], 1):
            if height <= STRIP_HEIGHT and top < own.stop and top + height > own.start:
                box = np.s_[top : top + height, left : left + width]
                basins[box] += _basins(around[box], objects[box] == number)
        yield strip, basins[own]


def _basins(probability: np.ndarray, inside: np.ndarray) -> np.ndarray:
    bounded = np.clip(np.nan_to_num(probability), 1e-6, _SUREST)
    height = np.pad(np.where(inside, np.log(bounded / (1 - bounded)), -100), 1, constant_values=-100)
    levelled = skimage.morphology.reconstruction(height - _DEPTH, height)
    peaks, count = scipy.ndimage.label(skimage.morphology.local_maxima(levelled), np.ones((3, 3)))
    if count < 2:
        return np.zeros(inside.shape, np.int32)
    return skimage.segmentation.watershed(-height, peaks, mask=np.pad(inside, 1))[1:-1, 1:-1]

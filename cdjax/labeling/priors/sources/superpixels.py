"""Finds SLIC superpixels, and describes them by the installed EfficientNet-Lite0 or by DINOv2."""

import cv2
import numpy as np
import skimage.segmentation

from cdjax.imagery.pairs import Image, Pair
from cdjax.labeling.embedding import Embedding, seen_size
from cdjax.labeling.priors.rules import Regions

_PIXELS_IN_A_REGION = 256**2 // 100


class Superpixels:
    rules = {"distance": 57.0, "feature": 70.0}  # noqa: RUF012

    def __init__(self, embedding: Embedding | None = None) -> None:
        self._embedding = embedding or Embedding.installed()

    def __call__(self, picture: Image, pair: Pair, date: str) -> Regions:
        size = picture.shape[1::-1]
        small = cv2.resize(picture, seen := seen_size(*size), interpolation=cv2.INTER_AREA)
        count = max(np.prod(seen) // _PIXELS_IN_A_REGION, 1)
        ids = skimage.segmentation.slic(small, count, sigma=1, start_label=1)
        ids = cv2.resize(ids.astype(np.int32), size, interpolation=cv2.INTER_NEAREST_EXACT)
        return Regions.certain(ids, self._embedding(small))


class DinoSuperpixels(Superpixels):
    rules = {"distance": 36.0}  # noqa: RUF012

    def __init__(self, weights: str) -> None:
        super().__init__(Embedding.dinov2(weights))

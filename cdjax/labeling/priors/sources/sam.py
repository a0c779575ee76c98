"""Finds regions and features with SAM, prompted by a grid of points (Kirillov et al., "Segment Anything")."""

from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np

from cdjax.imagery.pairs import Image, Pair
from cdjax.labeling.priors.regions import Regions
from cdjax.labeling.priors.sources import hub

_POINTS_A_SIDE, _POINTS_AT_ONCE = 16, 64
_LEAST_QUALITY, _LEAST_STABILITY, _MOST_OVERLAP = 0.5, 0.9, 0.7


class Sam:
    rules = {"distance": 35.0, "feature": 30.0, "instance": 0.3, "mixed": 0.3, "pixel": 0.0}  # noqa: RUF012

    def __init__(self, model: str) -> None:
        self._model, self._processor = hub.load(model or "facebook/sam-vit-base", "SamModel", "SamProcessor")

    def __call__(self, picture: Image, pair: Pair, date: str) -> Regions:
        # Stretching the picture to the model's square leaves no padding to cut off the results.
        side, size = self._model.config.vision_config.image_size, picture.shape[:2]
        square = self._processor(images=cv2.resize(picture, (side, side)), return_tensors="pt")
        embedding = self._model.get_image_embeddings(square["pixel_values"].to(self._model.device))
        found = distinct(list(self._prompted(embedding, side)))
        masks = [(cv2.resize(logits, size[::-1]) > 0, quality) for logits, quality in found]
        return Regions.from_masks(masks, size)._replace(features=embedding[0].permute(1, 2, 0).cpu().numpy())

    def _prompted(self, embedding: Any, side: int) -> Iterator[tuple[np.ndarray, float]]:
        """Yields the logits and predicted IoU of each mask whose IoU is good and whose outline is stable."""
        points = (np.mgrid[:_POINTS_A_SIDE, :_POINTS_A_SIDE].reshape(2, -1).T + 0.5) * side / _POINTS_A_SIDE
        for some in embedding.new_tensor(points).split(_POINTS_AT_ONCE):
            output = self._model(image_embeddings=embedding, input_points=some[None, :, None])
            masks = output.pred_masks.flatten(0, 2).cpu().numpy()
            for logits, quality in zip(masks, output.iou_scores.flatten().tolist(), strict=True):
                if quality >= _LEAST_QUALITY and (logits > 1).sum() > _LEAST_STABILITY * (logits > -1).sum():
                    yield logits, quality


def distinct(masks: list[tuple[np.ndarray, float]]) -> list[tuple[np.ndarray, float]]:
    """Drops the masks that mostly repeat a better one (non-maximum suppression)."""
    masks = sorted(masks, key=lambda mask: -mask[1])
    members = np.array([logits.ravel() > 0 for logits, _ in masks], np.float32, ndmin=2)
    shared = members @ members.T
    repeats = shared > _MOST_OVERLAP * (shared.diagonal() + shared.diagonal()[:, None] - shared)
    kept: list[int] = []
    for index in range(len(masks)):
        if not repeats[index, kept].any():
            kept.append(index)
    return [masks[index] for index in kept]

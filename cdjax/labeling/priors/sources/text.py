"""Finds regions by CLIPSeg (Lüddecke and Ecker, "Image Segmentation Using Text and Image Prompts")."""

import cv2
import numpy as np
import scipy.ndimage
from jaxtyping import Float

from cdjax.imagery.pairs import Image, Pair
from cdjax.labeling.priors.regions import Regions
from cdjax.labeling.priors.sources import hub
from cdjax.runtime.errors import require

_DETECTED = 0.2


class Text:
    rules = {"mixed": 0.0, "pixel": 0.0, "instance": 0.0}  # noqa: RUF012

    def __init__(self, model: str, query: str, background: str) -> None:
        self._query, self._background = (
            [*filter(None, map(str.strip, each.split(",")))] for each in (query, background)
        )
        require(self._query, '--query has no word. Give some with commas, as in "house, building".')
        self._background = [word for word in self._background if word not in self._query]
        self._model, self._processor = hub.load(
            model or "CIDAS/clipseg-rd64-refined", "CLIPSegForImageSegmentation", "CLIPSegProcessor"
        )
        most = self._model.config.text_config.max_position_embeddings
        for phrase in (*self._query, *self._background):
            require(
                len(self._processor.tokenizer(phrase)["input_ids"]) <= most,
                f"The phrase '{phrase[:30]}...' has over {most} tokens. Shorten it, or part it with commas.",
            )

    def __call__(self, picture: Image, pair: Pair, date: str) -> Regions:
        words = [*self._query, *self._background]
        inputs = self._processor(text=words, images=[picture] * len(words), padding=True, return_tensors="pt")
        logits = self._model(**inputs.to(self._model.device)).logits
        maps = logits.reshape(-1, *logits.shape[-2:]).sigmoid().cpu().numpy()
        matches = np.array([cv2.resize(each, picture.shape[1::-1]) for each in maps])
        return detect(matches[: len(self._query)].max(0), matches[len(self._query) :].max(0, initial=0))


def detect(wanted: Float[np.ndarray, "height width"], other: Float[np.ndarray, "height width"]) -> Regions:
    """Finds connected areas that match the query better than the background. Each scores its best pixel."""
    ids, count = scipy.ndimage.label((wanted > _DETECTED) & (wanted > other))
    return Regions(ids, np.array([1, *scipy.ndimage.maximum(wanted, ids, range(1, count + 1))]))

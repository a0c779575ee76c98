"""Finds regions with models of `transformers`, which only the extra `priors` installs."""

import importlib.util
from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np
import scipy.ndimage
from jaxtyping import Float

from cdjax.imagery.pairs import Image, Pair
from cdjax.labeling.priors.rules import Regions
from cdjax.runtime import progress
from cdjax.runtime.errors import UserError, first_line, require

_POINTS_A_SIDE, _POINTS_AT_ONCE = 16, 64
_LEAST_QUALITY, _LEAST_STABILITY, _MOST_OVERLAP = 0.5, 0.9, 0.7
_DETECTED = 0.2


def require_extra(*modules: str) -> None:
    missing = [name for name in modules if not importlib.util.find_spec(name)]
    require(not missing, f"This source needs {' and '.join(missing)}. Install the extra: cdjax[priors].")


def load(name: str, model_class: str, processor_class: str) -> tuple[Any, Any]:
    """Loads a model and its processor from a folder or from the hub, onto a GPU if there is one."""
    require_extra("transformers", "torch")
    import torch
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    kind = getattr(transformers, model_class)
    try:
        with progress.waiting(f"Loading {name}"):
            found = transformers.AutoConfig.from_pretrained(name).model_type
            # Otherwise another model's folder would give random weights and a warning.
            wanted = kind.config_class.model_type
            require(found == wanted, f"{name} is a {found} model. Name a {model_class}.")
            model = kind.from_pretrained(name, dtype=torch.float32).requires_grad_(False)
            processor = getattr(transformers, processor_class).from_pretrained(name)
    except (OSError, ValueError) as error:
        cause = first_line(error).partition(". ")[0]
        raise UserError(
            f"Cannot load {name}: {cause}. Give --model a name on the hub, or a folder with the model."
        ) from None
    return model.to("cuda" if torch.cuda.is_available() else "cpu"), processor


class Sam:
    """Prompts SAM with a grid of points, and keeps its features (Kirillov et al., "Segment Anything")."""

    rules = {"distance": 35.0, "feature": 30.0, "instance": 0.3, "mixed": 0.3, "pixel": 0.0}  # noqa: RUF012

    def __init__(self, model: str) -> None:
        self._model, self._processor = load(model or "facebook/sam-vit-base", "SamModel", "SamProcessor")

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


class Text:
    """Asks CLIPSeg for words (Lüddecke and Ecker, "Image Segmentation Using Text and Image Prompts")."""

    rules = {"mixed": 0.0, "pixel": 0.0, "instance": 0.0}  # noqa: RUF012

    def __init__(self, model: str, query: str, background: str) -> None:
        self._query, self._background = (
            [*filter(None, map(str.strip, each.split(",")))] for each in (query, background)
        )
        require(self._query, '--query has no word. Give some with commas, as in "house, building".')
        self._background = [word for word in self._background if word not in self._query]
        self._model, self._processor = load(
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

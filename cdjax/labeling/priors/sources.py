"""Defines the sources of regions: superpixels, models of `transformers`, and another tool's masks."""

import collections
import importlib.util
import json
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, Generic, TypeVar

import cv2
import numpy as np
import scipy.ndimage
import skimage.measure
import skimage.segmentation
from jaxtyping import Float

from cdjax.imagery import FilePair, Image, Pair, Window
from cdjax.imagery.readers.images import open_image
from cdjax.labeling.embedding import Embedding, seen_size
from cdjax.labeling.priors.rules import Regions
from cdjax.runtime import UserError, first_line, progress, require

T = TypeVar("T")

_PIXELS_IN_A_REGION = 256**2 // 100
_POINTS_A_SIDE, _POINTS_AT_ONCE = 16, 64
_LEAST_QUALITY, _LEAST_STABILITY, _MOST_OVERLAP = 0.5, 0.9, 0.7
_DETECTED = 0.2
_SUFFIXES = (".png", ".tif", ".tiff", ".bmp")
_RULES = {"mixed": 0.0, "pixel": 0.0, "instance": 0.0}


class Superpixels:
    """Finds SLIC superpixels, and describes them by the installed EfficientNet-Lite0 or by DINOv2."""

    def __init__(self, dinov2: bool, weights: str) -> None:
        self._embedding = Embedding.dinov2(weights) if dinov2 else Embedding.installed()
        self.rules = {"distance": 36.0} if dinov2 else {"distance": 57.0, "feature": 70.0}

    def __call__(self, picture: Image, pair: Pair, date: str) -> Regions:
        size = picture.shape[1::-1]
        small = cv2.resize(picture, seen := seen_size(*size), interpolation=cv2.INTER_AREA)
        count = max(np.prod(seen) // _PIXELS_IN_A_REGION, 1)
        ids = skimage.segmentation.slic(small, count, sigma=1, start_label=1)
        ids = cv2.resize(ids.astype(np.int32), size, interpolation=cv2.INTER_NEAREST_EXACT)
        return Regions.certain(ids, self._embedding(small))


def _require_extra(*modules: str) -> None:
    missing = [name for name in modules if not importlib.util.find_spec(name)]
    require(not missing, f"This source needs {' and '.join(missing)}. Install the extra: cdjax[priors].")


def _load(name: str, model_class: str, processor_class: str) -> tuple[Any, Any]:
    """Loads a model and its processor from a folder or from the hub, onto a GPU if there is one."""
    _require_extra("transformers", "torch")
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
        remedy = "Give --model a name on the hub, or a folder with the model."
        raise UserError(f"Cannot load {name}: {cause}. {remedy}") from None
    return model.to("cuda" if torch.cuda.is_available() else "cpu"), processor


class Sam:
    """Prompts SAM with a grid of points, and keeps its features (Kirillov et al., "Segment Anything")."""

    rules = {"distance": 35.0, "feature": 30.0, "instance": 0.3, "mixed": 0.3, "pixel": 0.0}  # noqa: RUF012

    def __init__(self, model: str) -> None:
        self._model, self._processor = _load(model or "facebook/sam-vit-base", "SamModel", "SamProcessor")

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

    rules = _RULES

    def __init__(self, model: str, query: str, background: str) -> None:
        self._query, self._background = (
            [*filter(None, map(str.strip, each.split(",")))] for each in (query, background)
        )
        require(self._query, '--query has no word. Give some with commas, as in "house, building".')
        self._background = [word for word in self._background if word not in self._query]
        self._model, self._processor = _load(
            model or "CIDAS/clipseg-rd64-refined", "CLIPSegForImageSegmentation", "CLIPSegProcessor"
        )
        most = self._model.config.text_config.max_position_embeddings
        for phrase in (*self._query, *self._background):
            cause = f"The phrase '{phrase[:30]}...' has over {most} tokens."
            remedy = "Shorten it, or part it with commas."
            require(len(self._processor.tokenizer(phrase)["input_ids"]) <= most, f"{cause} {remedy}")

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


class _ByImage(Generic[T]):
    """Finds an image's entry by the end of its path, without the suffix. The longest match wins."""

    def __init__(self, where: Path, entries: Iterable[tuple[str, T]]) -> None:
        self._where, self._entries = where, {self._parts(name): entry for name, entry in entries}

    @staticmethod
    def _parts(name: str) -> tuple[str, ...]:
        return PurePosixPath(name.replace("\\", "/")).with_suffix("").parts

    def find(self, pair: Pair, date: str) -> tuple[Path, T]:
        require(isinstance(pair, FilePair), "Prepared data has no files to find masks by. Name its folder.")
        keys = {each: self._key(getattr(pair, each)) for each in ("before", "after")}
        cause = f"{self._where} has one entry for both dates of {pair.scene}."
        require(keys["before"] != keys["after"], f"{cause} Add the folders to its names.")
        return getattr(pair, date), self._entries[keys[date]]

    def _key(self, image: Path) -> tuple[str, ...]:
        parts = self._parts(str(image))
        for start in range(len(parts)):
            if parts[start:] in self._entries:
                return parts[start:]
        raise UserError(f"{self._where} has no masks for {image}. Name them as the images, folders included.")


class LabelImages:
    """Reads label images, in which 0 is background and each connected area of another value is a region."""

    rules = _RULES

    def __init__(self, folder: Path) -> None:
        files = (path for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES)
        self._files = _ByImage(folder, ((path.relative_to(folder).as_posix(), path) for path in files))

    def __call__(self, picture: Image, pair: Pair, date: str) -> Regions:
        _, path = self._files.find(pair, date)
        assert isinstance(pair, FilePair)
        with open_image(pair.before) as (image, _), open_image(path, image) as (mask, _):
            values, _ = mask.read_mask(pair.window or image.grid.whole)
        colors = values.astype(np.int64) @ 256 ** np.arange(values.shape[-1])
        return Regions.certain(skimage.measure.label(colors, connectivity=1))


class Coco:
    """Reads a COCO file, in which each annotation is a region, with its `score` if it has one."""

    rules = _RULES

    def __init__(self, path: Path) -> None:
        _require_extra("pycocotools")
        self._path, self._annotations = path, collections.defaultdict(list)
        try:
            content = json.loads(path.read_bytes())
            for annotation in content["annotations"]:
                self._annotations[str(annotation["image_id"])].append(
                    (annotation["segmentation"], float(annotation.get("score", 1)))
                )
            entries = [
                (each["file_name"], (str(each["id"]), int(each["height"]), int(each["width"])))
                for each in content["images"]
            ]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise UserError(
                f"Cannot read {path} as COCO ({first_line(error)}). It needs images and their annotations."
            ) from None
        self._images = _ByImage(path, entries)

    def __call__(self, picture: Image, pair: Pair, date: str) -> Regions:
        image, (number, height, width) = self._images.find(pair, date)
        cause = f"{self._path} gives {image.name} as {width} x {height} px."
        require((height, width) == pair.header()[:2], f"{cause} Make the masks at its true size.")
        window = pair.window or Window(0, 0, height, width)
        shapes = self._annotations[number]
        try:
            masks = [(_decode(shape, height, width)[window.slices], score) for shape, score in shapes]
        except Exception as error:  # pycocotools raises plain ones.
            raise UserError(f"A segmentation of {image.name} in {self._path} is damaged ({error}).") from None
        return Regions.from_masks(masks, picture.shape[:2])


def _decode(segmentation: Any, height: int, width: int) -> np.ndarray:
    """Turns a COCO segmentation into a mask. It may be polygons, or run lengths as numbers or as text."""
    from pycocotools import mask

    if isinstance(segmentation, list):
        segmentation = mask.merge(mask.frPyObjects(segmentation, height, width))
    elif isinstance(segmentation["counts"], list):
        segmentation = mask.frPyObjects(segmentation, height, width)
    if list(segmentation["size"]) != [height, width]:
        raise ValueError("its size is not the image's")
    return mask.decode(segmentation) > 0

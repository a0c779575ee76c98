"""Reads regions that another tool made, from a folder of label images or from a COCO file."""

import collections
import json
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any, Generic, TypeVar

import numpy as np
import skimage.measure

from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.pairs import Image, Pair, Window
from cdjax.imagery.readers.images import open_image
from cdjax.labeling.priors.rules import Regions
from cdjax.labeling.priors.sources import hub
from cdjax.runtime.errors import UserError, first_line, require

T = TypeVar("T")

_SUFFIXES = (".png", ".tif", ".tiff", ".bmp")
_RULES = {"mixed": 0.0, "pixel": 0.0, "instance": 0.0}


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
        require(
            keys["before"] != keys["after"],
            f"{self._where} has one entry for both dates of {pair.scene}. Add the folders to its names.",
        )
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
        hub.require_extra("pycocotools")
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
        require(
            (height, width) == pair.header()[:2],
            f"{self._path} gives {image.name} as {width} x {height} px. Make the masks at its true size.",
        )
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

"""A finished map of any tool, read strip by strip as a label."""

from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import rasterio

from cdjax import progress
from cdjax.errors import require
from cdjax.imagery.pairs import IGNORED, UNCHANGED, Label, Window, is_marked
from cdjax.imagery.readers.images import open_image
from cdjax.imagery.readers.provenance import CLASS_TAG, UNCHANGED_TAG, tags_of
from cdjax.outputs.rasters import STRIP_HEIGHT, Strip, with_neighbours

RINGS = {253: 24, 254: 4}
"""The strata of unmarked ground beside marked pixels, where most missed change lies, and their reach."""
_MOST_CLASSES = 250
_GDAL_CACHE_BYTES = 64 * 2**20


class ChangeMap:
    def __init__(self, path: Path) -> None:
        require(path.is_file(), f"There is no map {path}. Check the path.")
        with open_image(path) as (image, _):
            self.path, self.grid = path, image.grid
        tags = tags_of(path)
        self._names = {
            int(value): name
            for key, name in tags.items()
            if (value := key.removeprefix(CLASS_TAG)).isdecimal()
        }
        self._unchanged = ["0", *tags.get(UNCHANGED_TAG, "").split(",")]
        self.values = [0, *sorted(self._names.keys() - {0})]
        """By a label's number, the value in the file. It grows as the strips are read."""

    def name(self, value: int) -> str:
        is_binary = len(self.values) <= 2
        return self._names.get(value, "unchanged" if value == 0 else "change" if is_binary else str(value))

    def is_change(self, value: int) -> bool:
        return str(value) not in self._unchanged

    def labels(self) -> Iterator[Strip]:
        height, width = self.grid[:2]
        tops = range(0, height, STRIP_HEIGHT)
        with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES), open_image(self.path) as (image, _):
            for top in progress.track(tops, "Reading the map", len(tops)):
                yield Strip(
                    top,
                    self.label(*image.read_numbers(Window(top, 0, min(STRIP_HEIGHT, height - top), width))),
                )
        if len(self.values) == 1:  # Points may yet find the change that it lacks.
            self.values.append(1)

    def strata(self) -> Iterator[tuple[Strip, Label]]:
        """Each strip of the label, and the same with `RINGS` drawn in."""
        for strip, around, own in with_neighbours(self.labels(), is_marked, max(RINGS.values())):
            strata, is_unmarked = strip.values.copy(), strip.values == UNCHANGED
            for number, reach in RINGS.items():
                near = cv2.dilate(around.view(np.uint8), np.ones((2 * reach + 1,) * 2, np.uint8))[own]
                np.copyto(strata, number, where=near.view(bool) & is_unmarked)
            yield strip, strata

    def label(self, pixels: np.ndarray, valid: np.ndarray | None) -> Label:
        """Of a window of the file. It looks up runs of equal pixels, which are far fewer than the pixels."""
        remedy = "Give a mask of classes, such as the --out of `cdjax predict`."
        require((pixels[..., 1:] == pixels[..., :1]).all(), f"{self.path} has several bands. {remedy}")
        flat = (pixels[..., 0] if valid is None else np.where(valid, pixels[..., 0], 0)).ravel()
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        found, of_run = np.unique(flat[starts], return_inverse=True)
        require((found % 1 == 0).all(), f"{self.path} holds fractions, as a probability does. {remedy}")
        self.values += sorted(set(map(int, found)).difference(self.values))
        require(len(self.values) <= _MOST_CLASSES, f"{self.path} has over {_MOST_CLASSES} values. {remedy}")
        numbers = np.array([self.values.index(value) for value in found], np.uint8)
        label = np.repeat(numbers[of_run], np.diff(starts, append=flat.size)).reshape(pixels.shape[:2])
        return label if valid is None else np.where(valid, label, np.uint8(IGNORED))


def class_of(strata: np.ndarray) -> np.ndarray:
    return np.where(np.isin(strata, list(RINGS)), UNCHANGED, strata)

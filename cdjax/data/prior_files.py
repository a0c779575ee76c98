"""Reads and writes priors: for each scene, a PNG with its label and an `.npz` with its regions."""

import dataclasses
import functools
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt16

from cdjax.imagery import CHANGED, IGNORED, UNCHANGED, FilePair, Grid, Label, Pair, Window
from cdjax.imagery.readers.images import open_image
from cdjax.imagery.writers.rasters import write_picture
from cdjax.runtime import UserError, name_some, progress, require
from cdjax.runtime.files import path_within, read_json, replacing_all

FORMAT_VERSION = 1
RECORD = "priors.json"
MOST_REGIONS = 255
"""A crop keeps at most this many regions."""

_STRIDE, _PAIRS_COMPARED = 16, 8
_REMEDY = "Make them with `cdjax priors DIR --out=PRIORS`, from this data."


class ScenePrior(NamedTuple):
    label: Label
    regions: UInt16[np.ndarray, "height width"]
    """Numbers the regions from 1. A pixel in none has 0."""
    fingerprint: Float[np.ndarray, "rows columns"]
    """Holds a few pixels of the earlier date, which tell another data set with the same names apart."""

    @classmethod
    def empty(cls, size: tuple[int, ...]) -> "ScenePrior":
        label = np.zeros(size, np.uint8)
        return cls(label, np.zeros(size, np.uint16), label[::_STRIDE, ::_STRIDE].astype(np.float32))


def fingerprint(before: np.ndarray, window: Window) -> tuple[tuple[slice, ...], np.ndarray]:
    """Returns the places of a scene's fingerprint that lie in the window, and their values."""
    places = tuple(slice(-(-axis.start // _STRIDE), -(-axis.stop // _STRIDE)) for axis in window.slices)
    return places, before[-window.top % _STRIDE :: _STRIDE, -window.left % _STRIDE :: _STRIDE, 0]


@dataclasses.dataclass(frozen=True)
class PriorFolder:
    path: Path

    def label_path(self, scene: str) -> Path:
        return path_within(self.path, f"{scene}.png")

    def regions(self, scene: str) -> np.ndarray:
        return self._array(scene, "regions")

    def read(self, pair: Pair, name: str) -> np.ndarray:
        """Returns the pair's part of its scene's "prior" or "regions"."""
        if name == "regions":
            return self.regions(pair.scene)[pair.window.slices if pair.window else ...]
        with open_image(self.label_path(pair.scene)) as (image, _):
            return image.read(pair.window or image.grid.whole)[0][..., 0]

    def require_for(
        self, pairs: Sequence[Pair], sizes: dict[str, tuple[int, int]], names: Sequence[str]
    ) -> None:
        """Refuses priors that are missing or empty, or that were made from other images."""
        require(self.path.is_dir(), f"data.priors: there is no folder {self.path}. {_REMEDY}")
        is_ours = (self.path / RECORD).exists()
        if is_ours:
            read_json(self.path / RECORD, FORMAT_VERSION)
        missing = sorted({pair.scene for pair in pairs if not self.label_path(pair.scene).is_file()})
        require(not missing, f"{self.path} has no prior for {name_some(missing, 3)}. {_REMEDY}")

        found = dict.fromkeys(names, False)
        for pair in progress.track(pairs, "Checking the priors", len(pairs)):
            self._require_size(pair, sizes[pair.name])
            for name in names:
                array = self.read(pair, name)
                if name != "regions" and not np.isin(array, (UNCHANGED, CHANGED, IGNORED)).all():
                    path = self.label_path(pair.scene)
                    raise UserError(f"{path} has values other than 0, 1 and 255 (unsure). Convert it.")
                found[name] |= bool((array == CHANGED if name == "prior" else array).any())
        remedy = "Try another query, or a lower --threshold."
        require(all(found.values()), f"The priors in {self.path} mark nothing in any pair. {remedy}")
        for pair in pairs[:_PAIRS_COMPARED] if is_ours else ():
            self._require_same_images(pair, sizes[pair.name])

    def _require_size(self, pair: Pair, size: tuple[int, int]) -> None:
        with open_image(path := self.label_path(pair.scene)) as (image, _):
            its = image.grid.height, image.grid.width
        if pair.window and not isinstance(pair, FilePair):  # A prepared tile does not know its scene's size.
            fits = all(axis.stop <= length for axis, length in zip(pair.window.slices, its, strict=True))
        else:
            fits = its == (pair.header()[:2] if pair.window else size)
        require(fits, f"{path} is {its[1]} x {its[0]} px, and its pair is not. {_REMEDY}")

    def _require_same_images(self, pair: Pair, size: tuple[int, int]) -> None:
        if isinstance(pair, FilePair):
            places, samples = fingerprint(pair.read().before, pair.window or Window(0, 0, *size))
            stored = self._array(pair.scene, "fingerprint")[places]
            cause = f"The prior of {pair.scene} in {self.path} was made from other images."
            require(np.allclose(stored, samples, atol=2, equal_nan=True), f"{cause} {_REMEDY}")

    def _array(self, scene: str, name: str) -> np.ndarray:
        path = self.label_path(scene).with_suffix(".npz")
        try:
            return _load(path, path.stat().st_mtime_ns, name)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            remedy = "Delete its PNG, and run `cdjax priors` again."
            raise UserError(f"{path} is missing or damaged. {remedy}") from None


@functools.lru_cache(maxsize=4)
def _load(path: Path, modified: int, name: str) -> np.ndarray:
    """Keeps a large scene unpacked while its tiles are read."""
    with np.load(path) as arrays:
        return arrays[name]


def renumbered(regions: np.ndarray) -> Label:
    """Numbers the largest regions from 1, and gives the rest 0."""
    areas = np.bincount(regions.ravel())
    areas[0] = 0
    present = np.flatnonzero(areas)
    largest = present[np.argsort(-areas[present], kind="stable")[:MOST_REGIONS]]
    numbers = np.zeros(len(areas), np.uint8)
    numbers[largest] = np.arange(1, len(largest) + 1)
    return numbers[regions]


def write_prior(folder: PriorFolder, scene: str, prior: ScenePrior, grid: Grid | None = None) -> None:
    """Writes the regions and the label. The PNG is put in place last, and so marks the scene as done."""
    with replacing_all() as stage:
        write_picture(stage(path := folder.label_path(scene)), prior.label, grid)
        arrays = stage(path.with_suffix(".npz"))
        np.savez_compressed(arrays, regions=prior.regions, fingerprint=prior.fingerprint)

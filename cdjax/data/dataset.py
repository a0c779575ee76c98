"""A data folder whose files have all been checked, ready to be read."""

import concurrent.futures
import dataclasses
from pathlib import Path

import numpy as np

from cdjax import progress
from cdjax.data import images, masks
from cdjax.data.layouts import discover
from cdjax.data.pairs import Pair, Pixels
from cdjax.data.splits import Splits, choose_splits
from cdjax.errors import require


@dataclasses.dataclass(frozen=True)
class Dataset:
    splits: Splits
    sizes: dict[str, tuple[int, int]]
    """Height and width, by the pair's name."""
    change_above: int

    def read(self, pair: Pair) -> Pixels:
        before, after = images.read_image(pair.before), images.read_image(pair.after)
        if pair.label is None:
            return Pixels(before, after, np.zeros(before.shape[:2], np.uint8))
        return Pixels(before, after, (images.read_mask(pair.label) > self.change_above).view(np.uint8))


def open_dataset(root: Path, labeled_fraction: float, seed: int, with_unlabeled: bool) -> Dataset:
    """Decodes every file that the run will use, so that a damaged one is found before training."""
    splits = choose_splits(discover(root), labeled_fraction, seed)
    if not with_unlabeled:
        splits = splits._replace(unlabeled=[])
    pairs = {pair.name: pair for pair in (*splits.unlabeled, *splits.labeled, *splits.val, *splits.test)}
    sizes, histogram = {}, np.zeros(256, np.int64)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        findings = progress.track(pool.map(_inspect, pairs.values()), "Checking", len(pairs))
        for name, (size, values) in zip(pairs, findings, strict=True):
            sizes[name] = size
            histogram += values
    return Dataset(splits, sizes, masks.change_threshold(histogram))


def _inspect(pair: Pair) -> tuple[tuple[int, int], np.ndarray]:
    """The pair's size and the histogram of its mask."""
    height, width, _ = images.read_image(pair.before).shape
    others = {pair.after: images.read_image(pair.after)}
    histogram = np.zeros(256, np.int64)
    if pair.label:
        others[pair.label] = images.read_mask(pair.label)
        histogram = np.bincount(others[pair.label].ravel(), minlength=256)
    for path, other in others.items():
        require(
            other.shape[:2] == (height, width),
            f"{path} is {other.shape[1]} x {other.shape[0]}, and {pair.before} is {width} x {height}. "
            "Bring them onto one grid.",
        )
    return (height, width), histogram

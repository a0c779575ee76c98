"""Draws the demo's scenes. Buildings and roads come and go; light, season and alignment only distract."""

from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import PIL.Image

from cdjax.imagery import Image, Pixels
from cdjax.runtime.files import replacing

ROOT = "synthetic:"
"""This `data.root` asks for these scenes."""

_SIZE = 192
_PAIRS = {"train": 120, "val": 20, "test": 20}
_CROPS = np.array([(86, 118, 62), (112, 134, 70), (150, 140, 92), (128, 104, 78), (70, 100, 60)])
_ROOFS = np.array([(176, 84, 62), (206, 204, 198), (92, 112, 156), (104, 100, 102), (196, 150, 112)])
_ASPHALT = np.array([138, 136, 134])


class _Structure(NamedTuple):
    corners: np.ndarray
    color: np.ndarray
    height: float
    dates: tuple[bool, bool]
    """Says whether it stands at each date."""


def write_scenes(root: Path, size: int = _SIZE) -> None:
    """Writes the same data set every time, in split folders with A, B and label."""
    with replacing(root) as scratch:
        for number, (split, count) in enumerate(_PAIRS.items()):
            for index in range(count):
                before, after, label = draw_pair(np.random.default_rng([number, index]), size)
                for folder, array in (("A", before), ("B", after), ("label", 255 * label)):
                    path = scratch / split / folder / f"scene_{index:03}.png"
                    path.parent.mkdir(parents=True, exist_ok=True)
                    PIL.Image.fromarray(array).save(path, compress_level=1)


def draw_pair(random: np.random.Generator, size: int = _SIZE) -> Pixels:
    rows, columns = np.mgrid[:size, :size]
    centres = random.uniform(0, size, (7, 2, 1, 1))
    fields = (abs(rows - centres[:, 0]) + abs(columns - centres[:, 1])).argmin(0)
    crops = _CROPS[random.integers(len(_CROPS), size=len(centres))]
    trees = random.integers((0, 0, 2), (size, size, 6), (random.integers(10, 40), 3))
    structures = _place_structures(random, size)

    dates = []
    for date in (0, 1):
        season = crops + random.normal(0, 12, crops.shape)
        standing = [structure for structure in structures if structure.dates[date]]
        dates.append(_photograph(season[fields], trees, standing, random))
    shift = np.c_[np.eye(2), random.uniform(-1.5, 1.5, 2)]
    after = cv2.warpAffine(dates[1], shift, (size, size), borderMode=cv2.BORDER_REFLECT)

    label = np.zeros((size, size), np.uint8)
    for structure in structures:
        cv2.fillConvexPoly(label, structure.corners, int(structure.dates[0] != structure.dates[1]))
    return Pixels(dates[0], after, label)


def _place_structures(random: np.random.Generator, size: int) -> list[_Structure]:
    """Places one or two roads, then buildings wherever there is room."""
    structures, taken = [], np.zeros((size, size), np.uint8)
    roads, angle = random.integers(1, 3), random.uniform(0, 180)
    for index in range(roads + 14):
        is_road = index < roads
        extent = (3 * size, random.uniform(8, 12)) if is_road else tuple(random.uniform(16, 38, 2))
        box = (tuple(random.uniform(0, size, 2)), extent, angle + 90 * index + random.normal(0, 4))
        corners = np.round(cv2.boxPoints(box)).astype(np.int32)
        outline = cv2.fillConvexPoly(np.zeros_like(taken), corners, 1)
        footprint = cv2.dilate(outline, np.ones((5, 5), np.uint8))
        if is_road or not (footprint * taken).any():
            taken[footprint > 0] = 1
            color = (_ASPHALT if is_road else random.choice(_ROOFS)) + random.normal(0, 6, 3)
            dates = ((True, True), (False, True), (True, False))[random.choice(3, p=(0.65, 0.25, 0.1))]
            structures.append(_Structure(corners, color, 0 if is_road else random.uniform(2, 5), dates))
    return structures


def _photograph(
    ground: np.ndarray, trees: np.ndarray, structures: list[_Structure], random: np.random.Generator
) -> Image:
    """Draws the scene with one day's sun, foliage and sensor noise."""
    patches = cv2.resize(random.normal(0, 7, (12, 12)), ground.shape[1::-1], interpolation=cv2.INTER_CUBIC)
    image = ground + patches[..., None]
    foliage, sun = random.uniform((35, 60, 30), (95, 90, 50)), random.uniform(-1, 1, 2)
    for x, y, radius in trees.tolist():
        cv2.circle(image, (x, y), radius, foliage.tolist(), cv2.FILLED)
    for structure in structures:
        cv2.fillConvexPoly(image, structure.corners + (sun * structure.height).astype(np.int32), (38, 42, 44))
        cv2.fillConvexPoly(image, structure.corners, structure.color.tolist())
    light = random.uniform(0.75, 1.2) * random.uniform(0.93, 1.07, 3)
    image = cv2.GaussianBlur(image, (0, 0), 0.6) * light + random.normal(0, 4, image.shape)
    return np.clip(image, 0, 255).astype(np.uint8)

"""The benchmark's data sets, and copies of them that are cut into PNG tiles."""

import concurrent.futures
from pathlib import Path

import cv2
import numpy as np

from cdjax.imagery.pairs import Window
from experiments.bench.gpu.setting import Setting

REHEARSED_SIDE = 64
_REHEARSED_SCENES = {"train": 20, "val": 2, "test": 2}


def root(setting: Setting, name: str) -> Path:
    """Returns that data set, or in a rehearsal one small tile from each of a few of its scenes."""
    return png_tiles(setting, name) if setting.rehearses else setting.inputs / name


def png_tiles(setting: Setting, name: str) -> Path:
    """Returns a copy of that data set in the form of WHU-CD-256."""
    folder = setting.folder(name)
    if not (folder / "whole").exists():
        labels = [
            label
            for split, few in _REHEARSED_SCENES.items()
            for label in sorted((setting.inputs / name / split).glob("label/*.png"))[
                : few if setting.rehearses else None
            ]
        ]
        with concurrent.futures.ThreadPoolExecutor() as pool:
            list(pool.map(lambda label: _cut(label, folder / "tiles", setting.rehearses), labels))
        (folder / "whole").touch()
    return folder / "tiles"


def _cut(label: Path, folder: Path, one_small_tile: bool) -> None:
    mask, split = cv2.imread(str(label), cv2.IMREAD_GRAYSCALE), label.parents[1]
    windows = list(Window(0, 0, *mask.shape).tiles(REHEARSED_SIDE if one_small_tile else 256))
    if one_small_tile:
        windows = [min(windows, key=lambda window: abs(np.mean(mask[window.slices] > 0) - 0.3))]
    for path in split.glob(f"*/{label.stem}.*"):
        image, place = cv2.imread(str(path), cv2.IMREAD_UNCHANGED), folder / split.name / path.parent.name
        place.mkdir(parents=True, exist_ok=True)
        for number, window in enumerate(windows):
            cv2.imwrite(str(place / f"{path.stem}_{number}.png"), image[window.slices])

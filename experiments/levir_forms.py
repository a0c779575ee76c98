"""Writes two forms of LEVIR-50 for the experiment `forms`: enlarged twofold, and with 8 random tiles as val.

python -m experiments.levir_forms LEVIR-50 OUT
"""

import random
import shutil
import sys
from pathlib import Path

import PIL.Image

_TILE, _VAL_TILES = 256, 8


def enlarge(source: Path, out: Path) -> None:
    for path in source.glob("*/*/*"):
        is_label = path.parent.name == "label"
        resampling = PIL.Image.Resampling.NEAREST if is_label else PIL.Image.Resampling.BICUBIC
        with PIL.Image.open(path) as image:
            large = image.resize((2 * image.width, 2 * image.height), resampling)
        _save(large, out / path.relative_to(source))


def shrink_val(source: Path, out: Path) -> None:
    shutil.copytree(source, out, ignore=shutil.ignore_patterns("val"), dirs_exist_ok=True)
    scenes, starts = sorted(path.stem for path in source.glob("val/label/*")), range(0, 1024, _TILE)
    tiles = [(scene, left, top) for scene in scenes for left in starts for top in starts]
    for scene, left, top in random.Random(0).sample(tiles, _VAL_TILES):
        for path in source.glob(f"val/*/{scene}.*"):
            with PIL.Image.open(path) as image:
                tile = image.crop((left, top, left + _TILE, top + _TILE))
            _save(tile, out / "val" / path.parent.name / f"{scene}_{top}_{left}{path.suffix}")


def _save(image: PIL.Image.Image, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(path, quality=95)


if __name__ == "__main__":
    source, out = map(Path, sys.argv[1:])
    enlarge(source, out / "LEVIR-50-enlarged")
    shrink_val(source, out / "LEVIR-50-small-val")

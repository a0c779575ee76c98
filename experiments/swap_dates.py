"""Makes a data set with a direction of change: `python -m experiments.swap_dates LEVIR-50 OUT`.

LEVIR-CD's change is nearly all new building, and gets the value 1. Every other scene of each split has its
dates swapped, and its change gets the value 2, for demolished.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import PIL.Image

from cdjax.data.roots import open_layout
from cdjax.data.settings import SourceSettings


def main(root: str, out: Path) -> None:
    for split, pairs in open_layout(SourceSettings(root)).splits.items():
        for folder in ("A", "B", "label"):
            (out / split / folder).mkdir(parents=True)
        for number, pair in enumerate(pairs):
            is_swapped = number % 2
            for folder, date in zip("BA" if is_swapped else "AB", (pair.before, pair.after), strict=True):
                shutil.copyfile(date, out / split / folder / pair.before.name)
            mask = (np.asarray(PIL.Image.open(pair.label).convert("L")) > 127) * np.uint8(1 + is_swapped)
            PIL.Image.fromarray(mask).save(out / split / "label" / f"{pair.before.stem}.png")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))

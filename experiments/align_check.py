"""What `--align` does to a model's score, on test scenes as published and with the later date moved.

python -m experiments.align_check MODEL DATA
"""

import sys

import numpy as np
import scipy.ndimage

import cdjax
from cdjax import progress
from cdjax.imagery.dates import Reading, open_dates
from cdjax.imagery.pairs import Pixels
from cdjax.metrics import Tally
from experiments.map_scaling import read_scenes


def moved(scene: Pixels, random: np.random.Generator) -> Pixels:
    """By 10 to 20 px, in any direction. The label stays where it was."""
    shift = random.uniform(10, 20) * np.exp(2j * np.pi * random.random())
    offsets = round(shift.imag), round(shift.real), 0
    return scene._replace(after=scipy.ndimage.shift(scene.after, offsets, order=0, mode="reflect"))


def is_moved(before: np.ndarray, after: np.ndarray) -> bool:
    with open_dates(before, after, Reading()) as dates:
        return bool((shift := dates.measure_shift()) and shift.largest)


def main(model: str, root: str) -> None:
    progress.set_quiet(True)
    detector, scenes, random = cdjax.load(model), read_scenes(root), np.random.default_rng(0)
    print("| The later date | IoU | With `--align` | Scenes that it moves |\n" + "| --- " * 4 + "|")
    for name, its in {"As published": scenes, "Moved": [moved(each, random) for each in scenes]}.items():
        tallies = {align: Tally([detector.threshold]) for align in (False, True)}
        for before, after, label in its:
            for align, tally in tallies.items():
                tally.add(np.nan_to_num(detector.probability(before, after, align=align)), label)
        scores = " | ".join(
            f"{100 * each.at(detector.threshold).scores()['iou']:.1f}" for each in tallies.values()
        )
        print(f"| {name} | {scores} | {sum(is_moved(*each[:2]) for each in its)} of {len(its)} |")
    unrelated = [is_moved(one.before, other.after) for one in scenes for other in scenes if other is not one]
    print(f"| Another scene's | | | {sum(unrelated)} of {len(unrelated)} |")


if __name__ == "__main__":
    main(*sys.argv[1:])

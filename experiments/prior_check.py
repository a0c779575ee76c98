"""What docs/results.md sets the default priors against.

python -m experiments.prior_check difference DIR SPLIT  # raw differencing, at its best threshold
python -m experiments.prior_check degrade DIR PRIORS    # priors from the true masks, as of a good model
"""

import sys
from pathlib import Path

import cv2
import numpy as np
import scipy.ndimage

from cdjax.data.prior_files import PriorFolder, ScenePrior
from cdjax.data.settings import DataSettings
from cdjax.data.splits.labeled import open_split
from cdjax.evaluation.scores.counts import Tally
from cdjax.imagery.labels.values import CHANGED

_MISSED, _INVENTED, _MOST_SHIFT = 0.15, 0.15, 6


def difference(root: str, name: str) -> None:
    split, thresholds = open_split(DataSettings(root), name), list(np.arange(1, 256) / 256)
    tally = Tally(thresholds)
    for pair in split.pairs:
        raw = pair.read()
        distance = np.sqrt(np.square(raw.before / 255 - raw.after / 255).mean(-1))
        tally.add(distance.astype(np.float32), split.encoding.label(raw))
    print(f"IoU {max(tally.at(each).scores()['iou'] for each in thresholds):.3f}")


def degrade(root: str, out: str) -> None:
    """Misses some objects, invents some in the shapes of the previous pair's, and shifts and rounds all."""
    split, random, tally = open_split(DataSettings(root), "train"), np.random.default_rng(0), Tally([0.5])
    previous = None

    def some(mask: np.ndarray, share: float) -> np.ndarray:
        objects, count = scipy.ndimage.label(mask)
        return mask & (random.random(count + 1) < share)[objects]

    for pair in split.pairs:
        truth = split.encoding.label(pair.read())
        mask = some(truth == CHANGED, 1 - _MISSED)
        if previous is not None and previous.shape == mask.shape:
            mask |= some(previous, _INVENTED)
        moved = scipy.ndimage.shift(
            mask.astype(np.float32), random.integers(-_MOST_SHIFT, _MOST_SHIFT + 1, 2), order=0
        )
        label, previous = (cv2.GaussianBlur(moved, (0, 0), 4) > 0.5).astype(np.uint8), truth == CHANGED
        PriorFolder(Path(out)).write(pair.scene, ScenePrior.empty(label.shape)._replace(label=label))
        tally.add(label.astype(np.float32), truth)
    print(f"IoU {tally.at(0.5).scores()['iou']:.3f}")


if __name__ == "__main__":
    {"difference": difference, "degrade": degrade}[sys.argv[1]](*sys.argv[2:])

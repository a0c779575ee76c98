"""How often `cdjax area` says that objects look merged, on true masks of houses that are grown until they do.

python -m experiments.merged_check LEVIR-50/test/label
"""

import argparse
import json
import tempfile
from pathlib import Path

import cv2
import numpy as np

from cdjax.evaluation.areas.reporting import measure
from cdjax.runtime import progress

_FEWEST_HOUSES, _GROWTHS = 20, (0, 1, 2, 3, 5)


def grown(mask: np.ndarray, pixels: int) -> tuple[int, bool]:
    """Returns the count of objects once each has grown by that much, and whether they look merged."""
    with tempfile.TemporaryDirectory() as folder:
        cv2.imwrite(path := f"{folder}/map.png", cv2.dilate(mask, np.ones((2 * pixels + 1,) * 2)))
        figures = measure(Path(path), None, None, None).figures
    return figures["changed"]["objects"], figures["objects_look_merged"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.merged_check", description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    progress.set_quiet(True)
    sound, merged = [], []
    for path in (path for folder in parser.parse_args().folders for path in sorted(folder.glob("*.png"))):
        found = [grown(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) // 128, pixels) for pixels in _GROWTHS]
        if (houses := found[0][0]) >= _FEWEST_HOUSES:
            sound += [is_said for count, is_said in found if count > 0.9 * houses]
            merged += [is_said for count, is_said in found if count < 0.75 * houses]
    kinds = {"count_within_10_percent": sound, "count_over_25_percent_short": merged}
    print(json.dumps({kind: {"maps": len(said), "warned": sum(said)} for kind, said in kinds.items()}))


if __name__ == "__main__":
    main()

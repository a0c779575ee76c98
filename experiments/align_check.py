"""What `--align` does to a model's score, on test scenes as published and with the later date moved.

python -m experiments.align_check MODEL DATA
"""

import contextlib
import io
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import PIL.Image
import scipy.ndimage

from cdjax import main as command_line
from cdjax.imagery.options import ReadOptions
from cdjax.imagery.pairs import Pixels
from cdjax.inference.scenes.scene import open_scene
from experiments.map_scaling import read_scenes


def moved(scenes: list[Pixels], with_label: bool) -> list[Pixels]:
    """Each by 10 to 20 px, in any direction."""
    random = np.random.default_rng(0)

    def move(scene: Pixels) -> Pixels:
        shift = random.uniform(10, 20) * np.exp(2j * np.pi * random.random())
        after, label = (
            scipy.ndimage.shift(each, (shift.imag, shift.real, 0)[: each.ndim], order=0, mode="reflect")
            for each in (scene.after, scene.label)
        )
        return Pixels(scene.before, after, label if with_label else scene.label)

    return list(map(move, scenes))


def is_moved(before: np.ndarray, after: np.ndarray) -> bool:
    return bool(open_scene(before, after, None, ReadOptions(align=True)).corrections.shift)


def iou(model: str, scenes: list[Pixels], *flags: str) -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as printed:
        for number, scene in enumerate(scenes):
            for role, pixels in scene._asdict().items():
                PIL.Image.fromarray(pixels).save(Path(folder, f"{number}_{role}.tif"))
        command_line.main(["evaluate", model, f"--data={folder}", *flags])
    return 100 * json.loads(printed.getvalue())["iou"]


def main(model: str, root: str) -> None:
    scenes = read_scenes(root)
    clear = [is_moved(each.before, each.after) for each in scenes]
    print("| Labels lie on | The later date | Plain | `--align` | The same, where a shift is found |")
    print("| --- " * 5 + "|")
    for date in ("after", "before"):
        flags = "--align", f"--config.data.labels_on={date}"
        for name, its in {"As published": scenes, "Moved": moved(scenes, date == "after")}.items():
            found = [each for each, is_clear in zip(its, clear, strict=True) if is_clear]
            scores = iou(model, its), iou(model, its, *flags), iou(model, found, *flags)
            print("| {} | {} | {:.1f} | {:.1f} | {:.1f} |".format(date, name, *scores), flush=True)
    unrelated = [is_moved(one.before, other.after) for one in scenes for other in scenes if other is not one]
    print(
        f"\nMoved: {sum(clear)} of {len(scenes)} scenes, {sum(unrelated)} of {len(unrelated)} unrelated pairs"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])

"""FPA's weak and strong views from PNG files: cdjax's pipeline, and one written the usual way in Pillow."""

import dataclasses
import itertools
import random
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageEnhance, ImageOps

from cdjax.data.batches import views
from cdjax.data.dataset import open_dataset
from cdjax.imagery.bands import RGB
from cdjax.training.plan import make_plan
from experiments.bench.turns import Contender, race
from experiments.bench.workloads import WORKLOADS

_SIZE, _PAIRS = 256, 200
_ENHANCERS = (ImageEnhance.Brightness, ImageEnhance.Color, ImageEnhance.Contrast, ImageEnhance.Sharpness)
_OPERATIONS = [
    lambda image, level: image,
    lambda image, level: ImageOps.autocontrast(image),
    lambda image, level: ImageOps.equalize(image),
    lambda image, level: ImageOps.posterize(image, 4 + int(0.4 * level)),
    lambda image, level: ImageOps.solarize(image, 256 - int(25.6 * level)),
    *(lambda image, level, kind=kind: kind(image).enhance(0.05 + 0.09 * level) for kind in _ENHANCERS),
]


def pillow_views(paths: list[Path]) -> list[np.ndarray]:
    """Each date's weak and strong view. They stay in bytes, as cdjax's do."""
    side, flips = round(_SIZE * random.uniform(0.5, 2)), random.random() < 0.5
    left, top = (random.randint(0, max(side - _SIZE, 0)) for _ in range(2))
    made = []
    for path in paths:
        weak = Image.open(path).resize((side, side), Image.Resampling.BICUBIC)
        if side < _SIZE:
            weak = ImageOps.expand(weak, (0, 0, _SIZE - side, _SIZE - side), tuple(map(round, RGB.mean)))
        weak = weak.crop((left, top, left + _SIZE, top + _SIZE))
        weak = ImageOps.mirror(weak) if flips else weak
        strong = weak.copy()
        for operation in random.choices(_OPERATIONS, k=2):
            strong = operation(strong, random.randint(1, 9)) if random.random() < 0.5 else strong
        x, y = (max(random.randrange(_SIZE) - 8, 0) for _ in range(2))
        ImageDraw.Draw(strong).rectangle((x, y, x + 15, y + 15), (127,) * 3)
        made += [np.asarray(weak), np.asarray(strong)]
    return made


def compare(root: Path, repeats: int) -> None:
    """`root` holds pairs of 256 px, of which the training ones are in train/A and train/B."""
    settings = WORKLOADS["fpa"].settings()
    data = dataclasses.replace(settings.data, root=str(root), labeled_fraction=0.25)
    dataset = open_dataset(data, 0, with_unlabeled=True)
    files = [[path, path.parents[1] / "B" / path.name] for path in sorted(root.glob("train/A/*.png"))]
    cv2.setNumThreads(1)

    def some(items: list) -> Iterator:
        return itertools.islice(itertools.cycle(items), _PAIRS)

    def ours(cache_bytes: int) -> Contender:
        examples, draws = make_plan(settings, dataset).examples, np.random.default_rng(0)

        def run() -> None:
            with mock.patch.object(views, "_CACHE_BYTES", cache_bytes):
                for pair in some(dataset.splits.unlabeled):
                    examples.unlabeled(pair, draws)

        return Contender(run)

    makers = {
        "Pillow": lambda: Contender(lambda: [pillow_views(paths) for paths in some(files)]),
        "cdjax, decoding every time": lambda: ours(0),
        "cdjax, where the decoded pairs fit its cache": lambda: ours(views._CACHE_BYTES),
    }
    race(
        f"Weak and strong views of {_PAIRS} pairs of {_SIZE} px from PNG files, on one core", makers, repeats
    )

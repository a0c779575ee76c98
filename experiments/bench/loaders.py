"""The loader's speed on one core: FPA's views beside the usual ones in Pillow, and `quick`'s batches."""

import dataclasses
import functools
import itertools
import random
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageEnhance, ImageOps

import cdjax
from cdjax.config.schema import to_settings
from cdjax.data import synthetic
from cdjax.data.batches import cache
from cdjax.data.dataset import Dataset, open_dataset
from cdjax.imagery.bands import RGB
from cdjax.training.plan import Plan, make_plan
from cdjax.training.settings import Settings
from experiments.bench.turns import Contender, race
from experiments.bench.workloads import WORKLOADS

_SIZE, _PAIRS, _BATCHES = 256, 200, 200
_CACHES = {"decoded pairs in memory": 2**40, "decoded pairs in mapped files": 0}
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

    def ours(memory: int) -> Contender:
        examples, draws = _plan(settings, dataset, memory).examples, np.random.default_rng(0)
        return Contender(lambda: [examples.unlabeled(pair, draws) for pair in some(dataset.splits.unlabeled)])

    makers = {"Pillow": lambda: Contender(lambda: [pillow_views(paths) for paths in some(files)])}
    makers |= {f"cdjax, {where}": functools.partial(ours, memory) for where, memory in _CACHES.items()}
    race(
        f"Weak and strong views of {_PAIRS} pairs of {_SIZE} px from PNG files, on one core", makers, repeats
    )
    with tempfile.TemporaryDirectory() as folder:
        synthetic.write_scenes(Path(folder, "scenes"), size=512)
        _quick_batches({"data.root": f"{folder}/scenes", "data.downscale": 1}, repeats)


def _quick_batches(overrides: dict, repeats: int) -> None:
    settings = to_settings(cdjax.load_config("quick", overrides))
    dataset = open_dataset(settings.data, 0, with_unlabeled=True)

    def ours(memory: int) -> Contender:
        plan = _plan(settings, dataset, memory)
        batches = plan.batches()
        return Contender(lambda: all(batches[plan.labels_alone + step] for step in range(_BATCHES)))

    makers = {where: functools.partial(ours, memory) for where, memory in _CACHES.items()}
    race(f"{_BATCHES} of quick's batches of 4 + 4 pairs, on one core", makers, repeats)


def _plan(settings: Settings, dataset: Dataset, memory: int) -> Plan:
    with mock.patch.object(cache, "_MEMORY_BYTES", memory):
        return make_plan(settings, dataset)

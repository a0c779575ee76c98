"""A simulated user answers `cdjax.questions`, and `quick` learns from that alone. It prints a record of JSON.

    python -m experiments.questions data/LEVIR-50 runs/questions/levir0 --seed=0 [--wrong=0.1]
    python -m experiments.questions data/samples/taizhou runs/questions/taizhou --splits all --no-train

The user answers by the true label at a question's centre pixel, and is unsure where that is unknown.
cdjax is shown no label, not even of val. Objects are groups of pixels that touch.
"""

import argparse
import csv
import functools
import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import scipy.ndimage

import cdjax
from cdjax.data.roots import open_layout
from cdjax.data.settings import DataSettings
from cdjax.data.splits.labeled import open_split
from cdjax.imagery.labels.values import CHANGED, IGNORED
from cdjax.runtime import allocator, devices


def hide_labels(data: str, folder: Path) -> Path:
    """A manifest of the same images."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "manifest.csv").open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["name", "before", "after", "split"])
        for split, pairs in open_layout(DataSettings(data)).splits.items():
            rows.writerows(
                [pair.scene, pair.before, pair.after, split.replace("all", "train")] for pair in pairs
            )
    return folder


def scores(maps: Iterable[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
    """Scores maps against their labels."""

    def counts(mapped: np.ndarray, label: np.ndarray) -> list[int]:
        mapped, true = mapped & (label != IGNORED), label == CHANGED
        return [
            (mapped & true).sum(),
            (mapped | true).sum(),
            *(scipy.ndimage.label(each)[1] for each in (mapped, true)),
        ]

    both, either, objects, true_objects = np.sum([counts(*each) for each in maps], 0).tolist()
    return {"iou": both / either, "objects": objects, "true_objects": true_objects}


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.questions", description=__doc__)
    parser.add_argument("data")
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--wrong", type=float, default=0.0, help="the share of answers that are wrong")
    parser.add_argument("--splits", nargs="+", default=["val", "test"], help="those to score")
    parser.add_argument("--counts", nargs="+", type=int, default=[0, 50, 200], help="of answers to score")
    parser.add_argument("--baselines", action="store_true", help="also score the maps that need no answer")
    parser.add_argument("--no-train", action="store_true")
    flags = parser.parse_args()
    allocator.restart_with_huge_pages("experiments.questions")  # As `cdjax train` does.
    allocator.keep_freed_memory()
    devices.dispatch_from_caller()
    everything = open_split(DataSettings(flags.data), "all")
    pairs, site = (
        {pair.scene: pair for pair in everything.pairs},
        hide_labels(flags.data, flags.workdir / "site"),
    )
    truth = functools.cache(lambda name: everything.encoding.label(pairs[name].read()))
    session, random = cdjax.questions(site, seed=flags.seed), np.random.default_rng(flags.seed)
    is_wrong = random.permutation(200) < 200 * flags.wrong
    record = {"data": Path(flags.data).name, "seed": flags.seed, "wrong": flags.wrong, "probe": {}}

    def scored(detector: cdjax.Detector | None = None) -> dict[str, dict[str, float]]:
        def predict(name: str) -> np.ndarray:
            return (
                detector.predict(pairs[name].before, pairs[name].after) if detector else session.predict(name)
            )

        return {
            split: scores(
                (predict(name), truth(name)) for name in pairs if split in ("all", name.split("/")[0])
            )
            for split in flags.splits
        }

    for method in ("probe", "cva", "irmad") if flags.baselines else ():
        record.setdefault("unsupervised", {})[method] = scored(cdjax.unsupervised(method))
    for count in flags.counts:
        while len(session) < count:
            question = session.next()
            label = truth(question.pair)[question.row, question.column]
            session.answer(
                question, None if label == IGNORED else (label == CHANGED) != is_wrong[len(session)]
            )
        if len(session) == count:  # Or else this resumes a run.
            record["probe"][count] = scored()
    if not flags.no_train:
        cdjax.train(
            cdjax.load_config("quick", {"data.root": site, "seed": flags.seed}), flags.workdir / "run"
        )
        detector = cdjax.load(flags.workdir / "run")
        record["trained"] = scored(detector) | {"threshold": detector.threshold}
    print(json.dumps(record))


if __name__ == "__main__":
    main()

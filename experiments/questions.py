"""A simulated user answers `cdjax.questions`, and `quick` learns from that alone. It prints a record of JSON.

    python -m experiments.questions data/LEVIR-50 runs/questions/levir0 --seed=0 [--wrong=0.1]

The user answers by the true label at a question's centre pixel. cdjax is shown no label, not even of val.
"""

import argparse
import csv
import functools
import json
from pathlib import Path

import numpy as np

import cdjax
from cdjax.data.roots import open_layout
from cdjax.data.settings import DataSettings
from cdjax.data.splits.labeled import open_split
from cdjax.runtime import allocator, devices


def hide_labels(data: str, folder: Path) -> Path:
    """A manifest of the same images."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "manifest.csv").open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["name", "before", "after", "split"])
        for split, pairs in open_layout(DataSettings(data)).splits.items():
            rows.writerows([pair.scene, pair.before, pair.after, split] for pair in pairs)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.questions", description=__doc__)
    parser.add_argument("data")
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--wrong", type=float, default=0.0, help="the share of answers that are wrong")
    parser.add_argument("--splits", nargs="+", default=["val", "test"], help="those to score")
    flags = parser.parse_args()
    allocator.restart_with_huge_pages("experiments.questions")  # As `cdjax train` does.
    allocator.keep_freed_memory()
    devices.dispatch_from_caller()
    everything = open_split(DataSettings(flags.data), "all")
    pairs, site = (
        {pair.scene: pair for pair in everything.pairs},
        hide_labels(flags.data, flags.workdir / "site"),
    )
    truth = functools.cache(lambda name: everything.encoding.label(pairs[name].read()) == 1)
    session, random = cdjax.questions(site, seed=flags.seed), np.random.default_rng(flags.seed)
    is_wrong, probe = random.permutation(200) < 200 * flags.wrong, {}

    def iou(split: str) -> float:
        maps = [(session.predict(name), truth(name)) for name in pairs if name.startswith(f"{split}/")]
        return sum((one & other).sum() for one, other in maps) / sum(
            (one | other).sum() for one, other in maps
        )

    for count in (0, 50, 200):
        while len(session) < count:
            question = session.next()
            answer = truth(question.pair)[question.row, question.column] != is_wrong[len(session)]
            session.answer(question, answer)
        if len(session) == count:  # Or else this resumes a run.
            probe[count] = {split: iou(split) for split in flags.splits}
    cdjax.train(cdjax.load_config("quick", {"data.root": site, "seed": flags.seed}), flags.workdir / "run")
    trained = {
        split: cdjax.evaluate(flags.workdir / "run", flags.data, split=split) for split in flags.splits
    }
    scores = {
        split: {key: its[key] for key in ("iou", "precision", "recall")} for split, its in trained.items()
    }
    scores["threshold"] = cdjax.load(flags.workdir / "run").threshold
    record = {"data": Path(flags.data).name, "seed": flags.seed, "wrong": flags.wrong}
    print(json.dumps(record | {"probe_iou": probe, "trained": scores}))


if __name__ == "__main__":
    main()

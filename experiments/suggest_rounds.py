"""Plays two rounds of `suggest` against hidden labels, beside as many random tiles, and prints Markdown.

    python -m experiments.suggest_rounds data/CL-CD runs/rounds_clcd --count=36
    python -m experiments.suggest_rounds data/LEVIR-50 runs/rounds_levir --count=28 --tile-size=256

The data needs val and test folders. The first round's model is a short run of `quick`.
The same command resumes.
"""

import argparse
import csv
import dataclasses
import json
import statistics
from pathlib import Path
from typing import Any

import PIL.Image
import scipy.ndimage

import cdjax
from cdjax.data.dataset import Dataset, open_dataset
from cdjax.data.settings import DataSettings
from cdjax.imagery.labels.values import CHANGED
from cdjax.imagery.pairs import Pair
from cdjax.runtime import allocator, devices

_SHORT_RUN = {"train.steps": 500, "eval.every": 250}


@dataclasses.dataclass
class Tiles:
    """Every tile as files of its own, so that each can have a label or none."""

    dataset: Dataset
    folder: Path

    def __post_init__(self) -> None:
        splits = self.dataset.splits
        self.by_name = {
            f"{split}_{number}": pair
            for split, pairs in {"train": splits.labeled, "val": splits.val, "test": splits.test}.items()
            for number, pair in enumerate(pairs)
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        for name, pair in self.by_name.items():
            if not (self.folder / f"{name}_label.png").exists():
                before, after, label = self.dataset.read(pair)
                for role, pixels in {"before": before, "after": after, "label": label * 255}.items():
                    PIL.Image.fromarray(pixels).save(self.folder / f"{name}_{role}.png", compress_level=1)

    def manifest(self, title: str, labeled: list[str]) -> Path:
        """Of all tiles, of which only val, test and those named have a label."""
        with (path := self.folder / f"{title}.csv").open("w", newline="") as file:
            rows = csv.writer(file)
            rows.writerow(["name", "before", "after", "label", "split"])
            for name in self.by_name:
                split = name.partition("_")[0]
                label = f"{name}_label.png" if split != "train" or name in labeled else ""
                rows.writerow([name, f"{name}_before.png", f"{name}_after.png", label, split])
        return path

    def objects(self, pairs: list[Pair]) -> int:
        return sum(scipy.ndimage.label(self.dataset.read(pair).label == CHANGED)[1] for pair in pairs)


def play(tiles: Tiles, flags: argparse.Namespace, seed: int) -> list[dict[str, Any]]:
    records, train_pairs = [], tiles.dataset.splits.labeled
    named = tiles.by_name | {pair.name: pair for pair in train_pairs}

    def train(way: str, count: int, keys: dict[str, Any]) -> Path:
        workdir = flags.workdir / f"{way}_{count}_seed{seed}"
        keys |= {"seed": seed, "data.split_seed": 0} | (_SHORT_RUN if count < flags.count else {})
        results = cdjax.train(cdjax.load_config("quick", keys), workdir)
        labeled = [named[name] for name in json.loads((workdir / "splits.json").read_text())["labeled"]]
        scores = {split: 100 * results[split]["iou"] for split in ("val", "test")}
        records.append(
            {"way": way, "tiles": len(labeled), "seed": seed, "objects": tiles.objects(labeled), **scores}
        )
        return workdir

    manifest, model, chosen = tiles.manifest(f"0_seed{seed}", []), None, []
    for count in (flags.count // 2, flags.count):
        if not (listed := flags.workdir / f"{count}_seed{seed}.txt").exists():
            cdjax.suggest(manifest, count - len(chosen), listed, model=model, dinov2=flags.dinov2, seed=seed)
        chosen += listed.read_text().split()
        manifest = tiles.manifest(listed.stem, chosen)
        model = train("suggested", count, {"data.root": manifest})
    share = flags.count / len(train_pairs)
    train(
        "random",
        flags.count,
        {"data.root": flags.data, "data.tile_size": flags.tile_size, "data.labeled_fraction": share},
    )
    return records


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.suggest_rounds", description=__doc__)
    parser.add_argument("data")
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--count", type=int, required=True, help="tiles after both rounds")
    parser.add_argument("--tile-size", type=int)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--dinov2", action="store_true")
    flags = parser.parse_args()
    allocator.restart_with_huge_pages("experiments.suggest_rounds")  # As `cdjax train` does.
    allocator.keep_freed_memory()
    devices.dispatch_from_caller()
    dataset = open_dataset(DataSettings(flags.data, tile_size=flags.tile_size), 0, with_unlabeled=False)
    tiles = Tiles(dataset, flags.workdir / "tiles")
    records = [record for seed in flags.seeds for record in play(tiles, flags, seed)]
    (flags.workdir / "records.jsonl").write_text("".join(f"{json.dumps(each)}\n" for each in records))

    print("| Tiles are | Labelled tiles | Labelled objects | IoU | Val IoU |\n" + "| --- " * 5 + "|")
    for way, count in dict.fromkeys((each["way"], each["tiles"]) for each in records):
        its = [each for each in records if (each["way"], each["tiles"]) == (way, count)]
        means = (statistics.fmean(each[key] for each in its) for key in ("objects", "test", "val"))
        print("| {} | {} | {:.0f} | {:.1f} | {:.1f} |".format(way, count, *means))


if __name__ == "__main__":
    main()

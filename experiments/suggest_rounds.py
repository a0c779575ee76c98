"""Plays two rounds of `suggest` against hidden labels, beside as many random tiles, and prints Markdown.

    python -m experiments.suggest_rounds data/CL-CD runs/rounds --count=36
    python -m experiments.suggest_rounds data/LEVIR-50 runs/rounds_levir --count=28 --tile-size=256

The data needs val and test folders. Each seed trains `quick` four times. The same command resumes.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
import PIL.Image
import scipy.ndimage

import cdjax
from cdjax.data.dataset import open_dataset
from cdjax.data.settings import DataSettings


def write_tiles(root: str, tile_size: int | None, folder: Path) -> dict[str, str]:
    """Every tile as files of its own, so that each can have a label or none. Returns their splits."""
    dataset, splits = open_dataset(DataSettings(root, tile_size=tile_size), 0, with_unlabeled=False), {}
    for split, pairs in {
        "train": dataset.splits.labeled,
        "val": dataset.splits.val,
        "test": dataset.splits.test,
    }.items():
        for number, pair in enumerate(pairs):
            splits[name := f"{split}_{number}"] = split
            if not (folder / f"{name}_label.png").exists():
                folder.mkdir(parents=True, exist_ok=True)
                before, after, label = dataset.read(pair)
                for role, pixels in {"before": before, "after": after, "label": label * 255}.items():
                    PIL.Image.fromarray(pixels).save(folder / f"{name}_{role}.png", compress_level=1)
    return splits


def write_manifest(path: Path, splits: dict[str, str], labeled: list[str]) -> Path:
    with path.open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["name", "before", "after", "label", "split"])
        for name, split in splits.items():
            label = f"tiles/{name}_label.png" if split != "train" or name in labeled else ""
            rows.writerow([name, f"tiles/{name}_before.png", f"tiles/{name}_after.png", label, split])
    return path


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.suggest_rounds", description=__doc__)
    parser.add_argument("data")
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--count", type=int, required=True, help="tiles after both rounds")
    parser.add_argument("--tile-size", type=int)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--config", default="quick")
    parser.add_argument("--dinov2", action="store_true")
    flags = parser.parse_args()
    folder, half = flags.workdir, flags.count // 2
    splits = write_tiles(flags.data, flags.tile_size, folder / "tiles")
    rows = []

    def train(way: str, labeled: list[str], seed: int) -> tuple[Path, Path]:
        workdir = folder / f"{way}_{len(labeled)}_seed{seed}"
        manifest = write_manifest(workdir.with_suffix(".csv"), splits, labeled)
        results = cdjax.train(cdjax.load_config(flags.config, {"data.root": manifest, "seed": seed}), workdir)
        masks = (np.asarray(PIL.Image.open(folder / "tiles" / f"{name}_label.png")) for name in labeled)
        objects = sum(scipy.ndimage.label(mask)[1] for mask in masks)
        scores = " | ".join(f"{100 * results[split]['iou']:.1f}" for split in ("val", "test"))
        rows.append(f"| {way} | {seed} | {len(labeled)} | {objects} | {scores} |")
        return manifest, workdir

    for seed in flags.seeds:
        manifest, model, chosen = write_manifest(folder / "none.csv", splits, []), None, []
        drawn = (
            np.random.default_rng(seed)
            .permutation([name for name in splits if splits[name] == "train"])
            .tolist()
        )
        for count in (half, flags.count - half):
            suggestions = cdjax.suggest(manifest, count, model=model, dinov2=flags.dinov2, seed=seed)
            chosen += [each.name for each in suggestions]
            manifest, model = train("suggested", chosen, seed)
            train("random", drawn[: len(chosen)], seed)
    print(
        "| Tiles are | Seed | Labelled tiles | Labelled objects | Val IoU | Test IoU |",
        "| --- " * 6 + "|",
        *sorted(rows),
        sep="\n",
    )


if __name__ == "__main__":
    main()

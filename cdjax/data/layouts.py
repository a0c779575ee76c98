"""Finds the pairs in a data folder, and the splits that they are in."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath

from cdjax.data import images
from cdjax.data.pairs import Pair
from cdjax.errors import UserError, require

SPLITS = ("train", "val", "test")

_DATE_FOLDERS = (("a", "b"), ("time1", "time2"))
_LABEL_FOLDERS = ("label", "out")


@dataclasses.dataclass(frozen=True)
class Layout:
    root: Path
    splits: dict[str, list[Pair]]
    """Some of `SPLITS`. Without splits on disk, every pair is in "train"."""

    def published_subset(self, fraction: float) -> tuple[list[Pair], list[Pair]] | None:
        """The labelled and the unlabelled pairs, where the folder has the RCR authors' lists for this share."""
        labeled, unlabeled = (
            self.root / "list" / f"{round(100 * fraction, 6):g}_train_{kind}.txt"
            for kind in ("supervised", "unsupervised")
        )
        if not (labeled.is_file() and unlabeled.is_file()):
            return None
        return _listed(labeled, self.splits["train"]), _listed(unlabeled, self.splits["train"])


def discover(root: Path) -> Layout:
    require(root.is_dir(), f"There is no data folder {root}. Name yours with --config.data.root=DIR.")
    folders = _subfolders(root)
    splits = {split: _pairs_in(folders[split], f"{split}/") for split in SPLITS if split in folders}
    if not any(splits.values()):
        pairs = _pairs_in(root, "")
        lists = {split: root / "list" / f"{split}.txt" for split in SPLITS}
        splits = {split: _listed(path, pairs) for split, path in lists.items() if path.is_file()}
        if "train" not in splits:
            held_out = {pair for split in splits.values() for pair in split}
            splits["train"] = [pair for pair in pairs if pair not in held_out]
    require(
        splits.get("train"),
        f"{root} holds no image pairs to train on. Put them in the folders A, B and label, "
        "either directly or under train, val and test.",
    )
    return Layout(root, splits)


def _subfolders(folder: Path) -> dict[str, Path]:
    return {path.name.lower(): path for path in folder.iterdir() if path.is_dir()}


def _images_by_stem(folder: Path) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in images.SUFFIXES and not path.name.startswith("."):
            require(path.stem not in found, f"{path} and {found.get(path.stem)} share a name. Remove one.")
            found[path.stem] = path
    return found


def _pairs_in(folder: Path, prefix: str) -> list[Pair]:
    folders = _subfolders(folder)
    dates = next((names for names in _DATE_FOLDERS if folders.keys() >= set(names)), None)
    if dates is None:
        return []
    before, after = (_images_by_stem(folders[name]) for name in dates)
    labels = next((_images_by_stem(folders[name]) for name in _LABEL_FOLDERS if name in folders), {})
    if orphans := sorted(before.keys() ^ after.keys()):
        orphan = (before | after)[orphans[0]]
        raise UserError(f"{orphan} has no image of that name at the other date. Add it, or remove this one.")
    return [Pair(prefix + stem, before[stem], after[stem], labels.get(stem)) for stem in before]


def _listed(path: Path, pairs: Iterable[Pair]) -> list[Pair]:
    """A line is a name or, in FPA's lists, three paths."""
    by_name = {name: pair for pair in pairs for name in (pair.before.stem, pair.before.name)}
    listed = []
    for line in filter(None, map(str.strip, path.read_text("utf-8-sig", "replace").splitlines())):
        first = PureWindowsPath(line.split()[0])
        pair = by_name.get(line) or by_name.get(first.name) or by_name.get(first.stem)
        if pair is None:
            raise UserError(f"{path} names '{line}', and there is no such pair. Add it, or remove the line.")
        listed.append(pair)
    return listed

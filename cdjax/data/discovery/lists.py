"""Reads the list files that name the pairs of a split, or of a published labelled subset."""

import collections
import re
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath

from cdjax.data.discovery import catalogue, words
from cdjax.data.discovery.layout import ALL, SPLITS
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.readers.text import composed, if_garbled, read_lines
from cdjax.runtime.errors import Finding, name_some, require, warning

_FOLDERS = ("list", "lists", "split", "splits", "imagesets")
_SUFFIXES = (".txt", ".csv", ".list", ".lst")
_SUBSET = re.compile(r"(\d+(?:\.\d+)?)_train_(supervised|unsupervised)")
_AFTER_A_SUFFIX = re.compile(r"(?<=\.\w{3})\s|(?<=\.\w{4})\s")
_HEADINGS = {"name", "names", "id", "file", "filename", "image"}


def find_lists(root: Path) -> dict[str, Path]:
    """Returns the files by the split or subset that they list, such as "val" or "5_train_supervised"."""
    inner = [path for path in sorted(root.iterdir()) if path.name.lower() in _FOLDERS and path.is_dir()]
    # UniMatch's lists lie in a folder for each data set, and its subsets' in "5%/labeled.txt".
    sets = [path for folder in inner for path in folder.glob("*/") if catalogue.find(path.name)]
    own = [catalogue.find(part) for part in root.parts[-2:]]
    folders = [root, *inner, *(path for path in sets if len(sets) == 1 or catalogue.find(path.name) in own)]
    lists = {
        f"{path.parent.name.removesuffix('%')}_train_{kind}": path
        for folder in folders
        for name, kind in {"labeled": "supervised", "unlabeled": "unsupervised"}.items()
        for path in sorted(folder.glob(f"[0-9]*%/{name}.txt"))
    }
    for path in (path for folder in folders for path in sorted(folder.iterdir())):
        if path.suffix.lower() in _SUFFIXES and not path.name.startswith("."):
            stem = re.sub(r"[_\-]?(list|set|split)$", "", path.stem.lower())
            if _SUBSET.fullmatch(stem) or stem in words.SPLIT_OF:
                lists[words.SPLIT_OF.get(stem, stem)] = path
    return lists


class Index:
    """An index finds a pair by any name that a list may give it."""

    def __init__(self, pairs: Iterable[FilePair], root: Path) -> None:
        self._pairs: dict[str, list[FilePair]] = collections.defaultdict(list)
        for pair in pairs:
            files = [path for path in (pair.before, pair.after, pair.label) if isinstance(path, Path)]
            names = {pair.scene, pair.scene.rpartition("/")[2], *(path.stem for path in files)}
            if pair.before.is_relative_to(root):
                names.add(pair.before.relative_to(root).with_suffix("").as_posix())
            for name in {composed(name).lower() for name in names}:
                self._pairs[name].append(pair)

    def scenes(self, path: Path) -> list[str]:
        return [pair.scene for pair in self.read(path)]

    def read(self, path: Path) -> list[FilePair]:
        listed: list[FilePair] = []
        lines = [line.strip() for line in read_lines(path)]
        if sum(map(bool, lines)) == 1:  # All the names may stand in one line, as in OSCD's lists.
            named = [self._find(name) for name in re.split("[,;\t]", "".join(lines).strip(",;"))]
            if all(len(found) == 1 for found in named):
                return list(dict.fromkeys(found[0] for found in named))
        for number, line in enumerate(lines, 1):
            found = self._find(line)
            is_heading = not listed and line.lower() in _HEADINGS
            if not found and (is_heading or line.startswith("#") or not line.strip(",; \t")):
                continue
            where, remedy = f"{path}, line {number}", f"Add it, or remove the line.{if_garbled(line)}"
            require(found, f"{where}: there is no pair '{line}'. {remedy}")
            require(len(found) == 1, f"{where}: several pairs are named '{line}'. Give its folder too.")
            listed += found
        return list(dict.fromkeys(listed))

    def _find(self, line: str) -> list[FilePair]:
        """Returns the pairs that a line names. Of several paths in it, as FPA has, the first counts."""
        first_cell, first_file = re.split(r"[,;\t]", line)[0], _AFTER_A_SUFFIX.split(line)[0]
        for field in (line, first_cell, first_file, *line.split()[:1]):
            path = PureWindowsPath(field.strip(" \"'").lower())
            bare = path.with_suffix("") if path.name else path
            for name in (path.as_posix(), bare.as_posix(), path.name, bare.name):
                if name in self._pairs:
                    return self._pairs[name]
        return []


def apply_lists(splits: dict[str, list], files: dict[str, Path], index: Index, notes: list[Finding]) -> None:
    """Moves the pairs of the split "all" into the splits whose lists name them."""
    listed = {name: index.read(path) for name, path in files.items() if name in SPLITS}
    if not listed:
        return
    for split, pairs in listed.items():
        require(pairs or split == "unlabeled", f"{files[split]} is empty. Fill it in, or delete it.")
        splits[split] += [pair.without_label() for pair in pairs] if split == "unlabeled" else pairs
    named = {pair for pairs in listed.values() for pair in pairs}
    others = [pair for pair in splits.pop(ALL) if pair not in named]
    if "train" not in listed:
        splits["train"] += others
        return
    splits["unlabeled"] += [pair for pair in others if not pair.labeled]
    if unused := name_some([pair.name for pair in others if pair.labeled]):
        notes.append(warning("unlisted", f"Labelled pairs that are in no list are not used: {unused}."))

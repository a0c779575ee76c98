"""Reads the files that list pairs: a manifest with a row for each, and the lists of splits and subsets."""

import collections
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath

from cdjax.data.discovery import catalogue, words
from cdjax.data.discovery.layout import ALL, SPLITS, Found
from cdjax.data.discovery.sources import make_pair
from cdjax.imagery import FilePair, split_layer
from cdjax.imagery.readers.images import SUFFIXES
from cdjax.imagery.readers.text import composed, if_garbled, read_lines, tables
from cdjax.runtime import Finding, UserError, name_some, require, warning

_FOLDERS = ("list", "lists", "split", "splits", "imagesets")
_SUFFIXES = (".txt", ".csv", ".list", ".lst")
_SUBSET = re.compile(r"(\d+(?:\.\d+)?)_train_(supervised|unsupervised)")
_AFTER_A_SUFFIX = re.compile(r"(?<=\.\w{3})\s|(?<=\.\w{4})\s")
_HEADINGS = {"name", "names", "id", "file", "filename", "image"}
_EMPTY = ("", "-", "na", "n/a", "nan", "none", "null")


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


def _column(heading: str) -> str | None:
    name = "_".join(words.split_words(heading))
    if name in ("split", "set", "subset"):
        return "split"
    if name in ("name", "id", "scene"):
        return "name"
    return None if words.other_words(heading) else words.role_of(heading)


def _table(path: Path) -> tuple[list[str | None], list[tuple[int, list[str]]]]:
    """Returns what each column holds, and the numbered rows below the header."""
    for rows in tables(read_lines(path)):
        # A title or Excel's "sep=;" may stand above the header.
        for position, header in enumerate(rows[:10]):
            columns = list(map(_column, header))
            if words.BEFORE in columns and words.AFTER in columns:
                return columns, list(enumerate(rows, 1))[position + 1 :]
    remedy = "Begin it with: before,after,label,split"
    raise UserError(f"{path} has no header with the columns before and after. {remedy}")


def read_manifest(path: Path, notes: list[Finding]) -> Found:
    """Returns each row's split and pair. Paths are relative to the manifest."""
    columns, rows = _table(path)
    if any(column and columns.count(column) > 1 for column in columns):
        raise UserError(f"{path} has two columns for the same thing. Remove or rename one.")
    pairs: dict[str, tuple[str | None, FilePair]] = {}
    for number, cells in rows:
        where = f"{path}, line {number}"
        by_column = zip(columns, cells, strict=False)
        row = {key: cell for key, cell in by_column if key and cell.lower() not in _EMPTY}
        if not row or list(map(_column, cells)) == columns or cells[0].startswith("#"):
            continue
        require(words.BEFORE in row and words.AFTER in row, f"{where}: a date is missing. Name both images.")
        if any(cells[len(columns) :]):
            raise UserError(f"{where} has more cells than the header. Quote names with commas.")
        split = words.split_of(row.get("split", ""))
        if "split" in row and not split:
            raise UserError(f"{where}: the split is '{row['split']}'. Use train, val or test.")

        files = {role: _locate(path.parent, row[role], where) for role in words.ROLES if role in row}
        (before, _), (after, _) = files[words.BEFORE], files[words.AFTER]
        name = row.get("name") or row[words.BEFORE].replace("\\", "/").removesuffix(before.suffix)
        if name in pairs and pairs[name][1].after != after and "name" not in row:
            name += f"+{after.stem}"  # One earlier image, with several later ones.
        require(name not in pairs, f"{where}: the pair '{name}' is there twice. Remove or rename one.")
        pairs[name] = split, make_pair(name, files, notes)
    return list(pairs.values())


def _locate(folder: Path, cell: str, where: str) -> tuple[Path, str | None]:
    """Returns the file that a cell names, with or without its suffix, and its layer."""
    name, layer = split_layer(cell.replace("\\", "/"))
    for path in (folder / name, folder / unicodedata.normalize("NFD", name)):
        if path.exists():
            return path, layer
    with_suffix = [path for suffix in sorted(SUFFIXES) if (path := folder / f"{name}{suffix}").exists()]
    remedy = f"Paths start at the manifest's folder.{if_garbled(name)}"
    require(len(with_suffix) == 1, f"{where}: there is no file {folder / name}. {remedy}")
    return with_suffix[0], layer

"""Reads a manifest: a table with a row for each pair, for folders whose names do not say enough."""

import unicodedata
from pathlib import Path

from cdjax.data.discovery import words
from cdjax.data.discovery.layout import Found
from cdjax.data.discovery.sources import make_pair
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.readers.images import SUFFIXES
from cdjax.imagery.readers.polygons import split_layer
from cdjax.imagery.readers.text import if_garbled, read_lines, tables
from cdjax.runtime.errors import Finding, UserError, require

_EMPTY = ("", "-", "na", "n/a", "nan", "none", "null")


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

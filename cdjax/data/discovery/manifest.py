"""A table with a row for each pair, for folders whose names do not say enough."""

import unicodedata
from collections.abc import Iterator
from pathlib import Path

from cdjax.data.discovery import words
from cdjax.data.discovery.sources import make_pair
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.readers.images import SUFFIXES
from cdjax.imagery.readers.polygons import split_layer
from cdjax.imagery.readers.text import if_garbled, read_lines, tables
from cdjax.runtime.errors import UserError, require
from cdjax.runtime.findings import Finding

_EMPTY = ("", "-", "na", "n/a", "nan", "none", "null")


def _column(heading: str) -> str | None:
    name = "_".join(words.split_words(heading))
    if name in ("split", "set", "subset"):
        return "split"
    if name in ("name", "id", "scene"):
        return "name"
    return words.role_of(heading) if words.is_only_role(heading) else None


def read_manifest(path: Path, notes: list[Finding]) -> list[tuple[str | None, FilePair]]:
    """Each row's split and pair. Paths are relative to the manifest."""
    for columns, rows in _tables(path):
        return _pairs(path, columns, rows, notes)
    raise UserError(
        f"{path} has no header with the columns before and after. Begin it with: before,after,label,split"
    )


def is_manifest(path: Path) -> bool:
    return any(_tables(path))


def _tables(path: Path) -> Iterator[tuple[list[str | None], list[tuple[int, list[str]]]]]:
    for rows in tables(read_lines(path)):
        # A title or Excel's "sep=;" may stand above the header.
        for position, header in enumerate(rows[:10]):
            columns = list(map(_column, header))
            if words.BEFORE in columns and words.AFTER in columns:
                yield columns, list(enumerate(rows, 1))[position + 1 :]


def _pairs(
    path: Path, columns: list[str | None], rows: list[tuple[int, list[str]]], notes: list[Finding]
) -> list[tuple[str | None, FilePair]]:
    named = [column for column in columns if column]
    require(
        len(set(named)) == len(named), f"{path} has two columns for the same thing. Remove or rename one."
    )
    pairs: dict[str, tuple[str | None, FilePair]] = {}
    for number, cells in rows:
        where = f"{path}, line {number}"
        row = {
            column: cell
            for column, cell in zip(columns, cells, strict=False)
            if column and cell.lower() not in _EMPTY
        }
        if not row or list(map(_column, cells)) == columns or cells[0].startswith("#"):
            continue
        require(words.BEFORE in row and words.AFTER in row, f"{where}: a date is missing. Name both images.")
        require(
            not any(cells[len(columns) :]),
            f"{where} has more cells than the header. Quote names with commas.",
        )
        split = words.split_of(row.get("split", ""))
        require(
            split or "split" not in row,
            f"{where}: the split is '{row.get('split')}'. Use train, val or test.",
        )

        files = {role: _locate(path.parent, row[role], where) for role in words.ROLES if role in row}
        (before, _), (after, _) = files[words.BEFORE], files[words.AFTER]
        name = row.get("name") or row[words.BEFORE].replace("\\", "/").removesuffix(before.suffix)
        if name in pairs and pairs[name][1].after != after and "name" not in row:
            name += f"+{after.stem}"  # One earlier image, with several later ones.
        require(name not in pairs, f"{where}: the pair '{name}' is there twice. Remove or rename one.")
        pairs[name] = split, make_pair(name, files, notes)
    return list(pairs.values())


def _locate(folder: Path, cell: str, where: str) -> tuple[Path, str | None]:
    name, layer = split_layer(cell.replace("\\", "/"))
    for path in (folder / name, folder / unicodedata.normalize("NFD", name)):
        if path.exists():
            return path, layer
    with_suffix = [path for suffix in sorted(SUFFIXES) if (path := folder / f"{name}{suffix}").exists()]
    require(
        len(with_suffix) == 1,
        f"{where}: there is no file {folder / name}. Paths start at the manifest's folder.{if_garbled(name)}",
    )
    return with_suffix[0], layer

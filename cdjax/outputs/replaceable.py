"""The one place that decides whether a file may be written or replaced."""

import contextlib
import sqlite3
from collections.abc import Iterable
from pathlib import Path

from cdjax.data.discovery import words
from cdjax.data.discovery.manifest import is_manifest
from cdjax.errors import UserError, name_some, require
from cdjax.files import sidecars_of, writing
from cdjax.imagery.readers import polygons
from cdjax.imagery.readers.images import open_image
from cdjax.imagery.readers.provenance import MAP_COLUMNS, is_own_map

_ALSO_OF_OUTPUTS = {"out", "mask", "masks", "change", "changes", "changed", "changemap", "cm", "new", "old"}
"""Words for a label or a date by which people also name predictions."""


def require_output(path: Path, inputs: Iterable[Path] = (), is_folder: bool = False) -> None:
    """Refuses, before any work is done, an output that cannot be written or whose file must be kept.

    That is an input, a file that is open, and one that holds what cdjax did not write.
    """
    with writing(path):
        require(path.parent.is_dir(), f"There is no folder {path.parent} for {path.name}. Create it first.")
        if path.exists():
            found, wanted = ("file", "folder") if is_folder else ("folder", "file")
            require(path.is_dir() == is_folder, f"{path} is a {found}. Name a {wanted} for this output.")
    places = {_identity(each) for each in (path, *sidecars_of(path), *path.resolve().parents)} - {None}
    for source in inputs:
        require(
            _identity(source) not in places,
            f"{path} would overwrite the input {source}, or lie within it. Name another output.",
        )
    if not is_folder:
        require_replaceable(path)


def require_replaceable(path: Path) -> None:
    """Also just before a file is replaced, since a GIS may have opened it meanwhile."""
    if any(_identity(Path(f"{path}-{ending}")) for ending in ("wal", "journal")):
        remedy = (
            "Close it there, or open and close it once if that program has crashed, or name another output."
        )
        raise UserError(f"{path} is open in another program, such as QGIS. {remedy}", "open", path)
    if _identity(path) and path.stat().st_size and (content := _foreign_content(path)):
        raise UserError(
            f"{path} holds {content}, which would be lost. Name another output, or delete it.",
            "foreign",
            path,
        )


def _identity(path: Path) -> tuple[int, int] | None:
    """The same through links, and in any letter case where the file system ignores that."""
    with contextlib.suppress(OSError):
        return path.stat().st_dev, path.stat().st_ino
    return None


def _foreign_content(path: Path) -> str | None:
    suffix = path.suffix.lower()
    if suffix == ".gpkg":
        return _foreign_tables(path)
    with contextlib.suppress(UserError):  # What cannot be read is at most a failed output.
        if suffix == ".csv" and is_manifest(path):
            return "a manifest of pairs"
        if suffix == ".geojson" and not is_own_map(path) and polygons.layers(path):
            return "features that cdjax did not write"
        if suffix in (".tif", ".tiff", ".png", ".jpg", ".jpeg") and not is_own_map(path):
            # Earlier releases' pictures bear no mark, so only their names can tell.
            with open_image(path):
                if suffix.startswith(".tif") or any(
                    map(_names_data, (path.stem, path.absolute().parent.name))
                ):
                    return "an image that cdjax did not write"
    return None


def _names_data(name: str) -> bool:
    return bool(words.role_of(name)) and words.is_only_role(name) and name.lower() not in _ALSO_OF_OUTPUTS


def _foreign_tables(path: Path) -> str | None:
    """By SQLite, since a list of layers leaves out rasters."""
    try:
        with contextlib.closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as file:
            tables = [
                name
                for (name,) in file.execute("select name from sqlite_master where type in ('table', 'view')")
            ]
            others = [name for name in tables if not name.startswith(("gpkg_", "rtree_", "sqlite_"))]
            columns = {row[1] for row in file.execute("pragma table_info(change)")} - {"fid", "geom"}
            if (
                columns in MAP_COLUMNS
                and not file.execute("select 1 from change where pixels is null").fetchone()
            ):
                others.remove("change")
    except sqlite3.Error:
        return "what cannot be read as a GeoPackage"
    return f"layers that cdjax did not write, or that were edited ({name_some(others)})" if others else None

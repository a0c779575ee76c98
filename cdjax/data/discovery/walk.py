"""Lists the images under a folder, without the clutter that systems and tools leave."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cdjax.errors import UserError
from cdjax.imagery.readers import images, polygons
from cdjax.imagery.readers.bands import band_files
from cdjax.imagery.readers.text import composed

_CLUTTER_FOLDERS = ("__MACOSX", "@eaDir", "__pycache__")


class Entry(NamedTuple):
    """An image, a folder of bands or a file of polygons. Strings, since there may be a million."""

    folders: tuple[str, ...]
    """Between the root and the entry."""
    name: str
    stem: str

    @property
    def is_vector(self) -> bool:
        return self.name.lower().endswith(tuple(polygons.SUFFIXES))

    def under(self, root: Path) -> Path:
        return root.joinpath(*self.folders, self.name)

    def __str__(self) -> str:
        return "/".join((*self.folders, self.name))


def walk(root: Path) -> Iterator[Entry]:
    """In sorted order. Follows links, but not into a folder that it is already in."""

    def visit(folders: tuple[str, ...], ancestors: frozenset[Path]) -> Iterator[Entry]:
        folder = root.joinpath(*folders)
        try:
            listing = {
                each.name: each.is_dir() for each in os.scandir(folder) if not each.name.startswith(".")
            }
        except OSError as error:
            raise UserError(f"Cannot list {folder}: {error.strerror}. Check its permissions.") from None
        # A run kept beside its data has pictures of its own.
        if folder.resolve() in ancestors or (folders and {"config.json", "splits.json"} <= listing.keys()):
            return
        files = sorted(name for name, is_folder in listing.items() if not is_folder)
        if folders and holds_bands(folders[-1], files):
            yield Entry(folders[:-1], folders[-1], composed(folders[-1]))
            return
        headers = {name[:-4] for name in files if name.lower().endswith(".hdr")}
        for name in files:
            stem, suffix = os.path.splitext(name)  # noqa: PTH122  A Path for each file would be slow.
            is_envi = name in headers or (
                stem in headers and suffix.lower() in (".dat", ".bsq", ".bil", ".bip", ".raw")
            )
            if is_envi or suffix.lower() in images.SUFFIXES | polygons.SUFFIXES:
                yield Entry(folders, name, composed(stem))
        for name in sorted(
            name for name, is_folder in listing.items() if is_folder and name not in _CLUTTER_FOLDERS
        ):
            yield from visit((*folders, name), ancestors | {folder.resolve()})

    return visit((), frozenset())


def holds_bands(folder: str, files: list[str]) -> bool:
    bands = band_files(files)
    # In a folder B beside a folder A, "B1.tif" and "B2.tif" are tiles.
    return bool(bands) and not (folder.lower() == "b" and all(name.lower().startswith("b") for name in bands))

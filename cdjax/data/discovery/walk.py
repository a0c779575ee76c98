"""Lists the images under a folder, without the clutter that systems and tools leave."""

import fnmatch
import os
from collections.abc import Container, Iterator
from pathlib import Path
from typing import NamedTuple

from cdjax.data.discovery import words
from cdjax.imagery.readers import images, polygons, products, quality
from cdjax.imagery.readers.text import composed
from cdjax.runtime.errors import UserError

UNREAD = "unread"
"""Imagery or labels in a format that cdjax does not read."""
_CLUTTER_FOLDERS = ("__MACOSX", "@eaDir", "__pycache__")


class Entry(NamedTuple):
    """An image, a folder of bands or a file of polygons. Strings, since there may be a million."""

    folders: tuple[str, ...]
    """Between the root and the entry."""
    name: str
    stem: str
    kind: str = "image"
    """It may also be `UNREAD`, or what `polygons.kind_of` gives."""

    @property
    def is_vector(self) -> bool:
        return self.kind in ("polygons", polygons.DRAWING)

    @property
    def is_read(self) -> bool:
        return self.kind not in (UNREAD, polygons.COCO)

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
                each.name: each.is_dir() and not each.name.lower().endswith(".gdb")  # It counts as one file.
                for each in os.scandir(folder)
                if not each.name.startswith(".")
            }
        except OSError as error:
            raise UserError(f"Cannot list {folder}: {error.strerror}. Check its permissions.") from None
        # A run kept beside its data has pictures of its own.
        if folder.resolve() in ancestors or (folders and {"config.json", "splits.json"} <= listing.keys()):
            return
        files = sorted(name for name, is_folder in listing.items() if not is_folder)
        if folders and is_one_image(folder, list(listing)):
            yield Entry(folders[:-1], folders[-1], composed(folders[-1]))
            return
        for pattern, its in products.loose_products(files).items():
            yield Entry(folders, pattern, composed(Path(pattern).stem.replace("*", "").strip("_-. ")))
            files = [
                name
                for name in files
                if name not in its and not (fnmatch.fnmatch(name, pattern) and quality.is_extra(name))
            ]
        if any(map(quality.is_extra, files)):
            layers = {
                each.name for name in files if _is_raster(name) for each in quality.beside(folder / name)
            }
            files = [
                name
                for name in files
                if name not in layers and not (products.acquired(name) and quality.is_extra(name))
            ]
        headers = {name[:-4] for name in files if name.lower().endswith(".hdr")}
        for name in files:
            stem, suffix = os.path.splitext(name)  # noqa: PTH122  A Path for each file would be slow.
            is_envi = name in headers or (
                stem in headers and suffix.lower() in (".dat", ".bsq", ".bil", ".bip", ".raw")
            )
            if kind := "image" if is_envi else _kind(folder, name, suffix.lower()):
                yield Entry(folders, name, composed(stem), kind)
        for name in sorted(
            name
            for name, is_folder in listing.items()
            if is_folder and not _is_clutter(folder / name, listing)
        ):
            yield from visit((*folders, name), ancestors | {folder.resolve()})

    return visit((), frozenset())


def _is_raster(name: str) -> bool:
    return name.lower().endswith(tuple(images.SUFFIXES))


def _is_clutter(folder: Path, siblings: Container[str]) -> bool:
    """Also the second form in which CVAT and xBD give their labels."""
    if folder.name == "targets" and "labels" in siblings:
        return any(folder.glob("*_disaster_target.png"))
    return folder.name in _CLUTTER_FOLDERS or (
        folder.name == "SegmentationObject" and "SegmentationClass" in siblings
    )


def _kind(folder: Path, name: str, suffix: str) -> str | None:
    if suffix in images.SUFFIXES:
        return "image"
    if suffix == ".json" and name.endswith("_metadata.json"):  # Planet's holds the footprint of a scene.
        return None
    is_archive = name.lower().endswith(images.ARCHIVES)
    if is_archive and products.acquired(name):
        return UNREAD
    if suffix in polygons.SUFFIXES and (kind := polygons.kind_of(folder / name)):
        return kind
    is_packed_role = is_archive and words.role_of(name)
    is_failed_export = (
        suffix == ".json" and words.role_of(folder.name) == words.LABEL and _is_empty(folder / name)
    )
    return UNREAD if suffix in images.UNREAD_SUFFIXES or is_packed_role or is_failed_export else None


def _is_empty(path: Path) -> bool:
    return path.is_file() and not path.stat().st_size


def is_one_image(folder: Path, names: list[str]) -> bool:
    """Whether it is a product, has a file for each band, or is a date's folder around a product."""
    if "GRANULE" in names:
        return True
    if words.role_of(folder.name) and len(names) < 3 and any(map(products.acquired, names)):
        return products.is_product(folder)
    product = products.find_product(map(Path, names))
    # In a folder B beside a folder A, "B1.tif" and "B2.tif" are tiles.
    return bool(product) and not (
        folder.name.lower() == "b"
        and all(path.name.lower().startswith("b") for path in product.bands.values())  # type: ignore[union-attr]
    )

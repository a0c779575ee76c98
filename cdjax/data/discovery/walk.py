"""Lists the images and labels under a folder, without the clutter that systems and tools leave."""

import fnmatch
import os
from collections.abc import Container, Iterator
from pathlib import Path
from typing import NamedTuple

from cdjax.data.discovery import words
from cdjax.imagery.readers import images, polygons, products, quality
from cdjax.imagery.readers.text import composed
from cdjax.runtime import UserError

_UNREAD = "unread"
_CLUTTER_FOLDERS = ("__MACOSX", "@eaDir", "__pycache__")
_ENVI_SUFFIXES = (".dat", ".bsq", ".bil", ".bip", ".raw")


class Entry(NamedTuple):
    """An entry is an image, a folder of bands or a file of polygons.

    Its path is kept as strings, since there may be a million.
    """

    root: Path
    folders: tuple[str, ...]
    name: str
    stem: str
    kind: str = "image"
    """It may also be what `polygons.kind_of` gives, or "unread" for a format that cdjax does not read."""

    @property
    def is_vector(self) -> bool:
        return self.kind in ("polygons", polygons.DRAWING)

    @property
    def is_read(self) -> bool:
        return self.kind not in (_UNREAD, polygons.COCO)

    @property
    def folder(self) -> str:
        return self.folders[-1] if self.folders else ""

    @property
    def place(self) -> str:
        return "/".join(self.folders)

    @property
    def path(self) -> Path:
        return self.root.joinpath(*self.folders, self.name)

    def __str__(self) -> str:
        return "/".join((*self.folders, self.name))


def walk(root: Path, folders: tuple[str, ...] = (), ancestors: tuple[Path, ...] = ()) -> Iterator[Entry]:
    """Yields the entries in sorted order. It follows links, but not into a folder that it is already in."""
    folder = root.joinpath(*folders)
    try:
        listing = {each.name: each.is_dir() for each in os.scandir(folder) if not each.name.startswith(".")}
    except OSError as error:
        raise UserError(f"Cannot list {folder}: {error.strerror}. Check its permissions.") from None
    is_workdir = folders and {"config.json", "splits.json"} <= listing.keys()  # Its pictures are no data.
    if is_workdir or folder.resolve() in ancestors:
        return
    if folders and is_one_image(folder, list(listing)):
        yield Entry(root, folders[:-1], folders[-1], composed(folders[-1]))
        return
    # A file geodatabase is a folder that counts as one file.
    inner = {name for name, is_folder in listing.items() if is_folder and not name.lower().endswith(".gdb")}
    for name, stem, kind in _files(folder, sorted(listing.keys() - inner)):
        yield Entry(root, folders, name, composed(stem), kind)
    for name in sorted(inner):
        if not _is_clutter(folder / name, listing):
            yield from walk(root, (*folders, name), (*ancestors, folder.resolve()))


def _files(folder: Path, names: list[str]) -> Iterator[tuple[str, str, str]]:
    """Yields each file's name, stem and kind. A product's bands count as one, and quality layers as none."""
    for pattern, bands in products.loose_products(names).items():
        yield pattern, Path(pattern).stem.replace("*", "").strip("_-. "), "image"
        taken = {*bands, *filter(quality.is_extra, fnmatch.filter(names, pattern))}
        names = [name for name in names if name not in taken]
    if extras := list(filter(quality.is_extra, names)):
        rasters = (folder / name for name in names if name.lower().endswith(tuple(images.SUFFIXES)))
        taken = {layer.name for path in rasters for layer in quality.beside(path)}
        taken.update(filter(products.acquired, extras))
        names = [name for name in names if name not in taken]
    headers = {name[:-4] for name in names if name.lower().endswith(".hdr")}
    for name in names:
        stem, suffix = os.path.splitext(name)  # noqa: PTH122  A Path for each file would be slow.
        is_envi = name in headers or (stem in headers and suffix.lower() in _ENVI_SUFFIXES)
        if is_envi or suffix.lower() in images.SUFFIXES:
            yield name, stem, "image"
        elif kind := _other_kind(folder / name, suffix.lower()):
            yield name, stem, kind


def _other_kind(path: Path, suffix: str) -> str | None:
    """Returns the kind of a file that is no readable image, or None if it is no data at all."""
    if path.name.endswith("_metadata.json"):  # Planet's holds the footprint of a scene.
        return None
    is_archive = path.name.lower().endswith(images.ARCHIVES)
    if is_archive and products.acquired(path.name):
        return _UNREAD
    if suffix in polygons.SUFFIXES and (kind := polygons.kind_of(path)):
        return kind
    if suffix in images.UNREAD_SUFFIXES or (is_archive and words.role_of(path.name)):
        return _UNREAD
    is_export = suffix == ".json" and words.role_of(path.parent.name) == words.LABEL
    return _UNREAD if is_export and path.is_file() and not path.stat().st_size else None


def _is_clutter(folder: Path, siblings: Container[str]) -> bool:
    """Tells whether a system left the folder, or it is the second form of xBD's or CVAT's labels."""
    if folder.name == "targets" and "labels" in siblings:
        return any(folder.glob("*_disaster_target.png"))
    if folder.name == "SegmentationObject":
        return "SegmentationClass" in siblings
    return folder.name in _CLUTTER_FOLDERS


def is_one_image(folder: Path, names: list[str]) -> bool:
    """Tells whether a folder is one image: a product, a file for each band, or a wrapped product."""
    if "GRANULE" in names:
        return True
    if words.role_of(folder.name) and len(names) < 3 and any(map(products.acquired, names)):
        return bool(products.find_product(products.files_of(folder)))
    product = products.find_product(map(Path, names))
    if product and folder.name.lower() == "b":  # In the later date's folder, B1.tif and B2.tif are tiles.
        return not all(path.name.lower().startswith("b") for path in product.bands.values())
    return bool(product)

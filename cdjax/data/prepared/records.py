"""Reads prepared data: a TFDS data set of ArrayRecord shards, with an index of its tiles."""

import dataclasses
import functools
import threading
from pathlib import Path
from typing import Any

from etils import epath

from cdjax.data.discovery.layout import Layout
from cdjax.imagery import BINARY, IGNORED, Classes, Header, Mask, Metadata, Pair, Raw, Window
from cdjax.runtime import UserError, first_line, progress, require
from cdjax.runtime.buckets.bucket import Bucket, Stored, is_remote
from cdjax.runtime.files import cache_folder, read_json

FORMAT_VERSION = 2
"""Version 2 adds classes. Data without them is written as version 1."""
INDEX = "cdjax.json"
CORRECTED = "corrected"
"""This TFDS split holds a second form of some tiles, without their shift and collar."""

_one_import_at_a_time = threading.Lock()


@dataclasses.dataclass(frozen=True, slots=True, kw_only=True)
class RecordPair(Pair):
    """A record pair is one stored tile. Its `window` only says where in its scene it was cut from."""

    root: str
    split: str
    position: int
    height: int
    width: int
    shards: str
    """Holds the sizes and times of its split's files, so that its stamp changes with them."""
    metadata: Metadata | None = dataclasses.field(default=None, repr=False)
    classes: Classes = BINARY

    def describe(self) -> Metadata | None:
        return self.metadata

    def header(self) -> Header:
        return Header(self.height, self.width)

    def read(self) -> Raw:
        try:
            record = _source(self.root, self.split, self.shards, threading.get_ident())[self.position]
        except Exception as error:  # TFDS, ArrayRecord, protobuf and zlib each have errors of their own.
            cause = first_line(error).partition(";")[0]
            shards = f"{self.split} shards in {self.root}"
            if is_remote(self.root):
                raise UserError(f"Cannot read the {shards} ({cause}). Check your access to them.") from None
            raise UserError(f"The {shards} are damaged ({cause}). Prepare them again.") from None
        valid, label = record["valid"] > 0, record["label"]
        mask = Mask(self.classes.coding[label][..., None], label != IGNORED) if self.labeled else None
        return Raw(record["before"], record["after"], None if valid.all() else valid, mask)

    def stamp(self) -> str:
        return repr(self)


@functools.lru_cache(maxsize=64)
def _source(root: str, split: str, shards: str, thread: int) -> Any:
    """Opens a split once for each thread, since a source opens its shards as it goes, without a lock."""
    with _one_import_at_a_time:
        import tensorflow_datasets as tfds  # Slow to import, and folders do not need it.

        return tfds.builder_from_directory(root).as_data_source(split)


def open_remote(address: str, corrected: bool = False) -> Layout:
    """Opens prepared data in a bucket, through a copy on the local disk if that has room."""
    bucket = Bucket(address)
    files = {name: stored for name, stored in bucket.listing().items() if "/" not in name}
    require(INDEX in files, f"{address} holds no prepared data. Copy the output of `cdjax prepare` there.")
    if folder := bucket.local_copy(files):
        return dataclasses.replace(open_records(str(folder), corrected), root=address)
    progress.say(f"{address} does not fit in {cache_folder()}, so it is read in place, which is slower.")
    return _layout(address, files, corrected)


def open_records(root: str, corrected: bool = False) -> Layout:
    """Opens prepared data. With `corrected`, it prefers the form of a tile without shift and collar."""
    statuses = {path.name: path.stat() for path in Path(root).iterdir()}
    files = {name: Stored(status.st_size, str(status.st_mtime_ns)) for name, status in statuses.items()}
    return _layout(root, files, corrected)


def _layout(root: str, files: dict[str, Stored], corrected: bool) -> Layout:
    index = read_json((epath.Path(root) if is_remote(root) else Path(root)) / INDEX, FORMAT_VERSION)
    metadata, classes = Metadata.from_json(index.get("imagery")), Classes.from_json(index.get("classes"))
    shards = {
        split: f"{index['id']} {[files[name] for name in sorted(files) if f'-{split}.array_record-' in name]}"
        for split in (*index["splits"], CORRECTED)
    }
    splits: dict[str, list[Pair]] = {split: [] for split in index["splits"]}
    make_pair = functools.partial(RecordPair, root=root, metadata=metadata, classes=classes)
    for split, tiles in index["splits"].items():
        moved = index.get("corrected", {}).get(split, {}) if corrected else {}
        for number, (scene, window, height, width) in enumerate(tiles):
            stored_in = CORRECTED if str(number) in moved else split
            stored = {"position": moved.get(str(number), number), "shards": shards[stored_in]}
            place = {"scene": scene, "window": window and Window(*window), "height": height, "width": width}
            pair = make_pair(labeled=split != "unlabeled", split=stored_in, **place, **stored)
            splits[split].append(pair)
    subsets = {name: scenes.copy for name, scenes in index["subsets"].items()}
    return Layout(root, splits, subsets, is_prepared=True, classes=classes)

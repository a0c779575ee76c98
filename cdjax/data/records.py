"""Prepared data: a TFDS data set of ArrayRecord shards, and an index of its tiles. Read at random."""

import dataclasses
import functools
import threading
from typing import Any

from etils import epath

from cdjax.data.layout import Layout
from cdjax.data.pairs import IGNORED, Mask, Outline, Pair, Raw, Window
from cdjax.errors import UserError, first_line
from cdjax.files import read_json

FORMAT_VERSION = 1
INDEX = "cdjax.json"

_one_import_at_a_time = threading.Lock()


@dataclasses.dataclass(frozen=True, slots=True, kw_only=True)
class RecordPair(Pair):
    """Its `window` only says where in its scene the tile was cut from."""

    root: str
    split: str
    position: int
    height: int
    width: int
    shards: str
    """The sizes and times of its split's files."""

    def outline(self) -> Outline:
        return Outline(self.height, self.width)

    def read(self) -> Raw:
        try:
            record = _source(self.root, self.split, self.shards, threading.get_ident())[self.position]
        except Exception as error:  # TFDS, ArrayRecord, protobuf and zlib each have errors of their own.
            cause = first_line(error).partition(";")[0]
            raise UserError(
                f"The {self.split} shards in {self.root} are damaged ({cause}). Prepare them again."
            ) from None
        valid, label = record["valid"] > 0, record["label"]
        mask = Mask(label[..., None], label != IGNORED) if self.labeled else None
        return Raw(record["before"], record["after"], None if valid.all() else valid, mask)

    def stamp(self) -> str:
        return repr(self)


@functools.lru_cache(maxsize=64)
def _source(root: str, split: str, shards: str, thread: int) -> Any:
    """One for each thread, since a source opens its shards as it goes, and takes no lock."""
    with _one_import_at_a_time:
        import tensorflow_datasets as tfds  # Slow to import, and folders do not need it.

        return tfds.builder_from_directory(root).as_data_source(split)


def is_prepared(root: str) -> bool:
    try:
        return (epath.Path(root) / INDEX).exists()
    except Exception as error:  # Each remote file system has errors of its own.
        raise UserError(f"Cannot read {root}: {error}. Check the address and your access to it.") from None


def open_records(root: str) -> Layout:
    folder = epath.Path(root)
    index = read_json(folder / INDEX, FORMAT_VERSION)
    splits: dict[str, list[Pair]] = {}
    for split, tiles in index["splits"].items():
        statuses = [shard.stat() for shard in sorted(folder.glob(f"*-{split}.array_record-*"))]
        shards = f"{index['id']} {[(status.length, status.mtime) for status in statuses]}"
        splits[split] = [
            RecordPair(
                scene=scene,
                window=window and Window(*window),
                labeled=split != "unlabeled",
                root=root,
                split=split,
                position=position,
                height=height,
                width=width,
                shards=shards,
            )
            for position, (scene, window, height, width) in enumerate(tiles)
        ]
    subsets = {name: scenes.copy for name, scenes in index["subsets"].items()}
    return Layout(root, splits, subsets, is_prepared=True)

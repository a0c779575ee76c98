"""Opens pairs that a Python caller holds as arrays, or makes when they are asked for."""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cdjax.data.discovery.layout import ALL, SPLITS, Layout
from cdjax.data.settings import SourceSettings
from cdjax.imagery import ArrayImage, Header, ImageFile, Mask, Metadata, Pair, Raw, ReadOptions, remembered
from cdjax.imagery.readers.remapping import Remapped
from cdjax.imagery.reconciling.dates import Corrections, Dates, find_corrections, open_dates
from cdjax.runtime import Finding, UserError, require, unknown

ROOT = "arrays:"
"""This is `data.root` where the data is arrays."""
_MOST_BANDS_FIRST = 16
_PAIR = "Give (before, after, label), or (before, after) without a label."

Pairs = Sequence[Sequence[Any]]
Arrays = Pairs | Mapping[str, Pairs]


@dataclasses.dataclass(frozen=True, slots=True, kw_only=True)
class ArrayPair(Pair):
    """An array pair is an index into the caller's sequence, which may be larger than the memory."""

    pairs: Pairs = dataclasses.field(compare=False, repr=False)
    index: int
    digest: str
    options: ReadOptions
    labels_on: str

    @contextlib.contextmanager
    def _opened(self) -> Iterator[tuple[Dates, list[np.ndarray]]]:
        before, after, *label = _arrays(self.pairs[self.index], self.scene)
        with open_dates(before, after, self.options) as dates:
            yield dates, label

    def header(self) -> Header:
        with self._opened() as (dates, _):
            return Header(*dates.grid[:2])

    def describe(self) -> Metadata:
        with self._opened() as (dates, _):
            return dates.metadata

    def scene_notes(self) -> list[Finding]:
        with self._opened() as (dates, _):
            return self.options.judged(self._corrections(dates).notes, f"pair {self.scene}")

    def read(self) -> Raw:
        with self._opened() as (dates, label):
            (corrections := self._corrections(dates)).apply(dates)
            window = self.window or dates.grid.whole
            raw = dates.read(window)
        if not self.labeled:
            return raw
        mask: ImageFile = ArrayImage(label[0])
        if corrections.shift and self.labels_on == "after":
            mask = Remapped(mask, mask.grid, corrections.shift.locate)
        return raw._replace(mask=Mask(*mask.read_mask(window)))

    def _corrections(self, dates: Dates) -> Corrections:
        return remembered("Corrections", repr((self.digest, self.options)), lambda: find_corrections(dates))

    def stamp(self) -> str:
        return repr((self.digest, self.window, self.labeled, self.options, self.labels_on))


def array_layout(arrays: Arrays, settings: SourceSettings) -> Layout:
    for key in ("aoi", "where", "before", "after", "label", "unchanged", "inspected"):
        require(not getattr(settings, key), f"data.{key} is for files, and the data is arrays. Leave it out.")
    splits: dict[str, list[Pair]] = {}
    make_pair = functools.partial(ArrayPair, options=settings.read_options(), labels_on=settings.labels_on)
    for given, pairs in arrays.items() if isinstance(arrays, Mapping) else [(ALL, arrays)]:
        if (split := given.replace("unlabelled", "unlabeled")) not in SPLITS:
            raise unknown("split", given, SPLITS)
        cause = f"The data is a {type(pairs).__name__}."
        remedy = "Give a sequence of pairs, such as a list."
        require(hasattr(pairs, "__len__") and hasattr(pairs, "__getitem__"), f"{cause} {remedy}")
        for index in range(len(pairs)):
            name = f"{index}" if split == ALL else f"{split}/{index}"
            its = _arrays(pairs[index], name)
            pair = make_pair(scene=name, labeled=len(its) == 3, pairs=pairs, index=index, digest=_digest(its))
            splits.setdefault(split, []).append(pair.without_label() if split == "unlabeled" else pair)
    require(splits, f"The data holds no pair. {_PAIR}")
    return Layout(ROOT, splits)


def _digest(arrays: list[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr((array.shape, array.dtype)).encode() + np.asarray(array).tobytes())
        digest.update(np.packbits(np.ma.getmask(array)).tobytes())
    return digest.hexdigest()


def _arrays(pair: Any, name: str) -> list[np.ndarray]:
    """Returns a pair's two dates and any label, or refuses their shapes."""
    if isinstance(pair, Mapping | str) or not hasattr(pair, "__len__") or len(pair) not in (2, 3):
        raise UserError(f"Pair {name} is no tuple of two or three arrays. {_PAIR}")
    before, after, *label = (np.asanyarray(each) for each in pair if each is not None)
    arrays = [before, after, *(each.astype(np.uint8) if each.dtype == bool else each for each in label)]
    shapes = " and ".join(str(each.shape) for each in arrays)
    require(
        all(each.ndim in (2, 3) and each.dtype.kind in "uif" for each in arrays)
        and len({each.shape[:2] for each in arrays}) == 1
        and not (before.ndim == 3 and len(before) <= _MOST_BANDS_FIRST < min(before.shape[1:])),
        f"Pair {name} has the shapes {shapes}. Give images of numbers as (height, width, bands), "
        "and the label as (height, width), all of one size.",
    )
    for each in arrays[2:]:
        layers = each.shape[2] if each.ndim == 3 else 1
        cause = f"The label of pair {name} has the shape {each.shape}, and is not RGB."
        remedy = "Give each pixel's class as (height, width): if it is one-hot, that is label.argmax(-1)."
        require(layers == 1 or (layers == 3 and not np.allclose(each.sum(-1), 1)), f"{cause} {remedy}")
    return arrays

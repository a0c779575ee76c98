"""Describes a data set, whether it is a folder, prepared data or arrays."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path

from cdjax.imagery import BINARY, Classes, FilePair, Pair, Window
from cdjax.runtime import Finding

ALL = "all"
"""This split holds all pairs of a data set that is not divided into train, val and test."""
SPLITS = (ALL, "train", "val", "test", "unlabeled")

Found = list[tuple[str | None, FilePair]]
"""Lists (split, pair) for the pairs of a folder. The split is None until something names it."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """A layout holds a data set's pairs by split, before any is checked or cut into tiles."""

    root: str
    splits: dict[str, list[Pair]]
    subsets: Mapping[str, Callable[[], list[str]]] = dataclasses.field(default_factory=dict)
    """Maps a published list, such as "5_train_supervised", to a function that reads its scenes."""
    warnings: list[Finding] = dataclasses.field(default_factory=list)
    notes: list[Finding] = dataclasses.field(default_factory=list)
    is_prepared: bool = False
    waiting: Mapping[str, list[Window]] = dataclasses.field(default_factory=dict)
    """Holds each scene's tiles that a worksheet has proposed, and that are not done."""
    lists: tuple[Path, ...] = ()
    """Names the manifest and the lists that it was read from."""
    classes: Classes = BINARY
    """Prepared data brings its own classes."""
    answers: Path | None = None
    """Names the file of `cdjax label`, if that holds any answers."""

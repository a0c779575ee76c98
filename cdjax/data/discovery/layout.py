"""What a data set consists of, wherever it lies."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path

from cdjax.imagery.classes import BINARY, Classes
from cdjax.imagery.pairs import Pair, Window
from cdjax.runtime.findings import Finding

ALL = "all"
"""The one split of a folder that has none."""
SPLITS = (ALL, "train", "val", "test", "unlabeled")


@dataclasses.dataclass(frozen=True)
class Layout:
    root: str
    splits: dict[str, list[Pair]]
    subsets: Mapping[str, Callable[[], list[str]]] = dataclasses.field(default_factory=dict)
    """The scenes in published lists such as "5_train_supervised", read when asked for."""
    warnings: list[Finding] = dataclasses.field(default_factory=list)
    notes: list[Finding] = dataclasses.field(default_factory=list)
    is_prepared: bool = False
    waiting: Mapping[str, list[Window]] = dataclasses.field(default_factory=dict)
    """By scene, the tiles that a worksheet has proposed and that are not done."""
    lists: tuple[Path, ...] = ()
    """The manifest and the lists that it was read from."""
    classes: Classes = BINARY
    """Those with which it was prepared."""
    answers: Path | None = None
    """The file of `cdjax label`, if that holds any."""

    def published_subset(self, fraction: float) -> tuple[list[str], list[str] | None] | None:
        """The labelled scenes and, if they too are listed, the unlabelled ones."""
        labeled, unlabeled = (
            self.subsets.get(f"{round(100 * fraction, 6):g}_train_{kind}")
            for kind in ("supervised", "unsupervised")
        )
        return (labeled(), unlabeled() if unlabeled else None) if labeled else None

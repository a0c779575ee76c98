"""A pair on disk, and a pair in memory."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Num, UInt8

UNCHANGED, CHANGED, IGNORED = 0, 1, 255

Image = Num[np.ndarray, "height width bands"]
Label = UInt8[np.ndarray, "height width"]


@dataclasses.dataclass(frozen=True)
class Pair:
    name: str
    before: Path
    after: Path
    label: Path | None = None

    def without_label(self) -> "Pair":
        return dataclasses.replace(self, label=None)


class Pixels(NamedTuple):
    before: Image
    after: Image
    label: Label
    """For an unlabelled pair, `UNCHANGED` wherever the images are valid."""

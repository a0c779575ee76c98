"""Splits a zoom into the two steps by which training and prediction both apply it."""

from fractions import Fraction
from typing import NamedTuple

_COARSEST_STRIDE = 32


class Zoom(NamedTuple):
    """Images shrink to the means of blocks, which leaves no aliasing, and cubic resizing does the rest."""

    block: int
    rest: float

    @classmethod
    def of(cls, factor: float) -> "Zoom":
        block = max(int(1 / factor + 1e-6), 1)
        return cls(block, round(factor * block, 6))

    @property
    def unit(self) -> int:
        """Returns the shortest side, in the files' pixels, that the network's strides divide once zoomed."""
        return self.block * (Fraction(self.rest).limit_denominator(8) / _COARSEST_STRIDE).denominator

    def length(self, in_files: int) -> int:
        return round(in_files // self.block * self.rest)

"""Covers a scene with overlapping tiles, and blends their predictions into strips without seams."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from cdjax.imagery.pairs import Window
from cdjax.outputs.rasters import STRIP_HEIGHT, Strip


@dataclasses.dataclass(frozen=True)
class Tiling:
    height: int
    width: int
    size: int
    overlap: int

    def __len__(self) -> int:
        return len(self._starts(self.height)) * len(self._starts(self.width))

    def __iter__(self) -> Iterator[Window]:
        """Row by row."""
        for top, left in itertools.product(self._starts(self.height), self._starts(self.width)):
            yield Window(top, left, min(self.size, self.height - top), min(self.size, self.width - left))

    def blend(
        self, tiles: Iterable[tuple[Window, np.ndarray]], planes: tuple[int, ...] = ()
    ) -> Iterator[Strip]:
        """The weighted mean of tiles that come in order, each strip once no later tile can touch it.

        It is NaN where a tile is, and where all tiles were left out. `planes` are the tiles' leading axes.
        """
        rows, columns = self._weights(self.height), self._weights(self.width)
        waiting = collections.deque(range(0, self.height, STRIP_HEIGHT))
        sums: dict[int, np.ndarray] = {}

        def strip(top: int) -> np.ndarray:
            if top not in sums:
                sums[top] = np.full(
                    (*planes, min(STRIP_HEIGHT, self.height - top), self.width), np.nan, np.float32
                )
            return sums[top]

        def finish(top: int) -> Strip:
            values = np.minimum(strip(top), 1, out=strip(top))  # Rounded weights may add up to a hair more.
            del sums[top]
            return Strip(top, values)

        for window, values in tiles:
            while waiting[0] + STRIP_HEIGHT <= window.top:
                yield finish(waiting.popleft())
            weighted = values * (rows[window.top][:, None] * columns[window.left])
            for top in range(
                window.top - window.top % STRIP_HEIGHT, window.top + window.height, STRIP_HEIGHT
            ):
                share = weighted[..., max(top - window.top, 0) : top + STRIP_HEIGHT - window.top, :]
                first = max(window.top - top, 0)
                part = strip(top)[..., first : first + share.shape[-2], window.slices[1]]
                np.add(np.fmax(part, 0, out=part), share, out=part)
        yield from map(finish, waiting)

    def _starts(self, length: int) -> list[int]:
        """The last tile moves back to end at the edge. Without overlap it is short instead, as in scoring."""
        if not self.overlap:
            return list(range(0, length, self.size))
        last = max(length - self.size, 0)
        return [*range(0, last, self.size - self.overlap), last]

    def _weights(self, length: int) -> dict[int, np.ndarray]:
        """Along one axis, by each tile's start. They sum to 1, and fade where a tile lacks context."""
        centres = np.arange(self.size) + 0.5
        depth = np.minimum(np.minimum(centres, self.size - centres) / max(self.overlap, 0.5), 1)
        fade = np.sin(np.pi / 2 * depth) ** 2
        total = np.zeros(length + self.size)
        for start in self._starts(length):
            total[start : start + self.size] += fade
        return {
            start: (fade[: length - start] / total[start:length][: self.size]).astype(np.float32)
            for start in self._starts(length)
        }

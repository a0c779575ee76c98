"""Covers a scene with overlapping tiles, and blends their predictions into strips without seams."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cdjax.imagery import Window
from cdjax.imagery.writers.rasters import STRIP_HEIGHT, Strip


class Fades(NamedTuple):
    """Fades say where the tiles of a run start, and what weight each of their rows and columns has."""

    lefts: Int[np.ndarray, "tiles"]
    rows: Float[np.ndarray, "height"]
    columns: Float[np.ndarray, "tiles width"]

    @classmethod
    def of_one_tile(cls, height: int, width: int) -> "Fades":
        return cls(np.zeros(1, int), np.ones(height, np.float32), np.ones((1, width), np.float32))


def runs(tiles: Iterable[Window], keep: Callable[[Window], bool], most: int) -> Iterator[list[Window]]:
    """Groups the tiles that are kept into runs: up to `most` neighbours of one row and one size."""
    for (is_kept, *_), group in itertools.groupby(tiles, lambda tile: (keep(tile), tile.top, tile.width)):
        while is_kept and (run := list(itertools.islice(group, most))):
            yield run


def window_of(run: Sequence[Window]) -> Window:
    return run[0]._replace(width=run[-1].left + run[-1].width - run[0].left)


@dataclasses.dataclass(frozen=True)
class Tiling:
    """A tiling covers a scene, row by row, with square tiles that overlap their neighbours."""

    height: int
    width: int
    size: int
    overlap: int

    def __len__(self) -> int:
        return len(self._starts(self.height)) * len(self._starts(self.width))

    def __iter__(self) -> Iterator[Window]:
        for top, left in itertools.product(self._starts(self.height), self._starts(self.width)):
            yield Window(top, left, min(self.size, self.height - top), min(self.size, self.width - left))

    def fades(self, run: Sequence[Window]) -> Fades:
        rows, columns = self._weights_by_axis
        lefts = np.array([tile.left for tile in run])
        return Fades(lefts - lefts[0], rows[run[0].top], np.stack([columns[left] for left in lefts]))

    def blend(
        self, weighted: Iterable[tuple[Window, np.ndarray]], planes: tuple[int, ...] = ()
    ) -> Iterator[Strip]:
        """Sums the maps of runs, weighted by their fades, and yields each strip once it is whole.

        The runs come in order. The sum is NaN where a map is, and where a tile was left out.
        `planes` are the maps' leading axes.
        """
        waiting = collections.deque(range(0, self.height, STRIP_HEIGHT))
        shape = (*planes, STRIP_HEIGHT, self.width)
        sums: dict[int, np.ndarray] = collections.defaultdict(lambda: np.zeros(shape, np.float32))

        def finish(top: int) -> Strip:
            values = sums.pop(top)[..., : self.height - top, :]
            return Strip(top, np.minimum(values, 1, out=values))  # Rounded weights may add up to a hair more.

        for window, values in self._with_gaps(weighted):
            while waiting[0] + STRIP_HEIGHT <= window.top:
                yield finish(waiting.popleft())
            bottom = window.top + window.height
            for top in range(window.top - window.top % STRIP_HEIGHT, bottom, STRIP_HEIGHT):
                strip = Window(top, 0, STRIP_HEIGHT, self.width)
                shared = window.intersection(strip)
                part = values[..., *shared.relative_to(window).slices]
                sums[top][..., *shared.relative_to(strip).slices] += part
        yield from map(finish, waiting)

    def _with_gaps(self, maps: Iterable[tuple[Window, np.ndarray]]) -> Iterator[tuple[Window, np.ndarray]]:
        """Adds a map of NaN for each tile that is in no run."""
        gap = np.broadcast_to(np.float32(np.nan), (self.size, self.size))
        tiles = iter(self)
        for window, values in maps:
            for tile in tiles:
                if tile[:2] < window[:2]:
                    yield tile, gap
                elif tile.left + tile.width == window.left + window.width:
                    break
            yield window, values
        yield from ((tile, gap) for tile in tiles)

    @functools.cached_property
    def _weights_by_axis(self) -> list[dict[int, np.ndarray]]:
        return [self._weights(self.height), self._weights(self.width)]

    def _starts(self, length: int) -> list[int]:
        """Returns where the tiles start along one axis.

        The last tile moves back to end at the edge. Without overlap it is short instead, as in scoring.
        """
        if not self.overlap:
            return list(range(0, length, self.size))
        last = max(length - self.size, 0)
        return [*range(0, last, self.size - self.overlap), last]

    def _weights(self, length: int) -> dict[int, np.ndarray]:
        """Returns each tile's weights along one axis. They sum to 1, and fade towards a tile's edges."""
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

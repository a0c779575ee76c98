"""Fits the probe to a folder's answers, and maps its scenes for the page, the engine and training."""

import collections
import dataclasses
import functools
import itertools
import math
import statistics
from pathlib import Path

import numpy as np
from etils import epy
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy.special import logit

from cdjax.data import CellMap, Dataset, Ground, Layout, Places, SourceSettings, in_area, window_of
from cdjax.data.answers import Answer
from cdjax.imagery import IGNORED, UNCHANGED, FilePair, Label, Raw, Window
from cdjax.inference.engine import Probability, decided, marked
from cdjax.inference.scenes.mapping import SAMPLED_TILES, Fit, Method
from cdjax.inference.scenes.scene import Scene
from cdjax.labeling.active_learning.features import Describer, Description, Scale
from cdjax.labeling.active_learning.probe import UNASKED, Fitted, Probe, fit_classes
from cdjax.runtime import Finding, progress

FIRST_TILES, MOST_TILES = SAMPLED_TILES, 1024
"""Questions are chosen from this many tiles at first, and at most. Training takes the latter too."""
_MORE_TILES = 2
"""Each answer adds this many tiles to choose from, so that the first question need not wait for all."""
_KEPT_CELLS, _FEWEST_KEPT = 150_000, 8
"""About this many cells of all tiles stay in memory, and at least this many along a side of each."""


class AnswerMap:
    def __init__(self, places: Places, given: list[Answer], size: float | None = None) -> None:
        """Takes the width of what is sought from `size`, or else from the latest answer."""
        self.places, self.classes, self.bands = places, places.classes, places.summary.bands()
        self.size = next((each.size for each in given[::-1] if each.size), None) if size is None else size
        side = statistics.median_high(max(places.grid(scene)[:2]) for scene in places.by_scene)
        self.scale = scale = Scale.of(self.bands, side, self.size)
        self.pairs = places.scenes | {
            scene: dataclasses.replace(tiles[0], window=None) for scene, tiles in places.by_scene.items()
        }
        self._tiling = functools.cache(lambda scene: scale.tiling(*places.grid(scene)[:2]))
        self._windows = functools.cache(lambda scene: np.array(list(self._tiling(scene))))
        every = (self.tiles_in(scene, places.grid(scene).whole) for scene in sorted(places.by_scene))
        tiles = list(filter(Ground(places.tiles).meets, itertools.chain(*every)))
        self.tiles = [tiles[index] for index in np.random.RandomState(0).permutation(len(tiles))]
        """These overlap, and come in a fixed random order, so that the first few stand for all."""
        self._wanted, self.described = set(tiles), set[FilePair]()
        self.kept = scale.spaced(max(math.isqrt(_KEPT_CELLS // len(tiles)), _FEWEST_KEPT))
        """The cells in these rows and columns of a tile may be asked about, and make an overview."""
        self._describe = Describer(list(map(self._read, self.tiles[:FIRST_TILES])), self.bands, scale)
        self._description = functools.lru_cache(FIRST_TILES)(lambda tile: self._describe(self._read(tile)))
        self.cells = functools.lru_cache(8 * MOST_TILES)(self._cells)
        self._features = functools.cache(self._features_at)
        self.fit(given)

    def tiles_in(self, scene: str, window: Window) -> list[FilePair]:
        windows = self._windows(scene)
        starts, ends = windows[:, :2], windows[:, :2] + windows[:, 2:]
        meets = ((starts < np.add(window[:2], window[2:])) & (ends > window[:2])).all(1)
        return [self.pairs[scene].cut(Window(*each)) for each in windows[meets].tolist()]

    def in_play(self, answered: int) -> list[FilePair]:
        """Returns the tiles that a question is chosen from, after so many answers."""
        return self.tiles[: min(FIRST_TILES + _MORE_TILES * answered, MOST_TILES)]

    def _read(self, tile: FilePair) -> Raw:
        raw = tile.read()
        before, after = (self.bands.select(date, raw.valid) for date in raw[:2])
        return raw._replace(before=before, after=after)

    def _cells(self, tile: FilePair) -> tuple[Description, Bool[np.ndarray, "kept kept"]]:
        """Returns the description of a tile's kept cells, and which of them may be asked about."""
        whole, kept, (top, left, *_) = self._description(tile), self.kept, window_of(tile)
        cells = Description([whole.at(kept, kept)], whole.has_data(kept, kept), whole.side)
        is_open = cells.valid & self.places.ground.holds(tile.scene, top + kept[:, None], left + kept)
        tops, lefts = self._nearest(tile.scene, top + kept, left + kept)
        is_open &= np.outer(tops == top, lefts == left)
        if (inside := in_area(tile)) is not None:
            is_open &= inside.take(kept, 0, mode="clip").take(kept, 1, mode="clip")
        self.described.add(tile)
        return cells, is_open

    def _nearest(self, scene: str, rows: ArrayLike, columns: ArrayLike) -> list[np.ndarray]:
        """Returns the top and left of the tile whose centre is nearest, which alone asks about a pixel."""
        axes = zip(map(np.unique, self._windows(scene).T), (rows, columns), strict=False)
        return [
            it[abs(np.subtract.outer(pixels, it + self.scale.tile // 2)).argmin(-1)] for it, pixels in axes
        ]

    def _features_at(self, scene: str, row: int, column: int) -> Float[np.ndarray, "features"]:
        top, left = map(int, self._nearest(scene, row, column))
        tile = self.pairs[scene].cut(Window(top, left, *self._windows(scene)[0, 2:].tolist()))
        return self._description(tile).at(np.array([row - top]), np.array([column - left]))[0, 0]

    def fit(self, given: list[Answer]) -> None:
        """Fits the probe anew. The n points of a stroke are much alike, so they count as sqrt(n) answers."""
        sizes, start = collections.Counter(each.stroke for each in given if each.action), self._describe.start
        latest = {(each.pair, self.scale.number(each.row, each.column)): each for each in given}
        places = sorted(latest)  # Neighbours share a tile, which is then read once.
        cells = np.reshape([self._features(*latest[place][:3]) for place in places], (-1, len(start)))
        meanings = np.array([self.places.meaning(latest[place].answer) for place in places], int)
        counts = np.array([max(sizes[latest[place].stroke], 1) ** -0.5 for place in places])
        numbered = [(*place, meaning) for place, meaning in zip(places, meanings, strict=True)]
        answered = epy.groupby(numbered, key=lambda it: it[0], value=lambda it: it[1:])
        self.fitted = Fitted(
            self._describe,
            Probe.fit(start, cells, meanings != UNCHANGED, counts * (meanings != IGNORED)),
            fit_classes(cells, meanings, len(self.classes)) if self.classes else None,
            {scene: np.transpose(its) for scene, its in answered.items()},
        )

    def open_logits(self, tile: FilePair) -> Float[np.ndarray, "kept kept"]:
        """Returns the probe's logits, with NaN where there is nothing to ask."""
        (cells, is_open), (top, left, *_) = self.cells(tile), window_of(tile)
        is_new = self.fitted.answers_at(tile.scene, top + self.kept, left + self.kept) == UNASKED
        return np.where(is_open & is_new, self.fitted.probe.logits(cells.blocks[0]), np.nan)

    def sample(self) -> Bool[np.ndarray, "cells"]:
        """Returns where change is mapped, in some cells that stay the same."""
        first, probe = map(self.cells, self.tiles[:FIRST_TILES]), self.fitted.probe
        return np.concatenate([probe.logits(cells.blocks[0])[is_open] > 0 for cells, is_open in first])

    def probability(self, scene: str, window: Window, step: int, wait: bool) -> Probability:
        """Blends the tiles' maps as the engine does, at the centres of squares of `step` pixels.

        Without `wait`, it is NaN where a tile is not yet described, and an overview shows the kept cells.
        """
        fitted, is_fine = self.fitted, wait or step <= max(self.scale.cell // 2, 1)
        axes = [(np.r_[it.start : it.stop : step] + step // 2).clip(max=it.stop - 1) for it in window.slices]
        total = np.zeros((*([1 + len(self.classes)] if self.classes else []), *map(len, axes)), np.float32)
        for tile in self.tiles_in(scene, window):
            top, left, height, width = own = window_of(tile)
            down = slice(*axes[0].searchsorted([top, top + height]))
            across = slice(*axes[1].searchsorted([left, left + width]))
            rows, columns = axes[0][down] - top, axes[1][across] - left
            if wait or tile in self.described:
                description = self._description(tile) if is_fine else self.cells(tile)[0]
                fades = self._tiling(scene).fades([own])
                found = fitted.probability(scene, description, own, rows, columns)
                total[..., down, across] += found * fades.rows[rows, None] * fades.columns[0, columns]
            elif tile in self._wanted:
                total[..., down, across] = np.nan
        return total

    def label(self, scene: str, window: Window, step: int = 1, wait: bool = True) -> Label:
        return decided(self.probability(scene, window, step, wait), 0.5)

    def cell_map(self, tile: FilePair) -> CellMap:
        probability = self.probability(tile.scene, window_of(tile), self.scale.cell, True)
        return CellMap(logit(marked(probability).clip(1e-4, 1 - 1e-4)), decided(probability, -1))

    def method(self, name: str) -> Method:
        """Returns the present fit for the engine. In the folder's own scenes, answered cells are kept."""
        fitted = self.fitted
        scenes: dict = {(it.before.resolve(), it.after.resolve()): scene for scene, it in self.pairs.items()}

        def fit(scene: Scene, *_: object) -> Fit:
            own = scenes.get(tuple(each.resolve() for each in scene.dates if isinstance(each, Path)), "")
            return self.scale.tiling(*scene.whole[2:]), functools.partial(fitted.of_tile, own)

        return Method(name, fit, self.classes, self.bands)


def with_answers(dataset: Dataset, layout: Layout, settings: SourceSettings) -> Dataset:
    """Adds the probe's map of the ground that has no drawn label. Answers in val and test are unused."""
    places, findings = Places(layout, settings), list[Finding]()
    given, free = places.for_training(dataset.splits, findings, dataset.left_out)
    progress.say(*findings)
    if not given:
        return dataset
    mapped, probed, needed = AnswerMap(places, given), {}, set[FilePair]()
    answered = {places.tile_at(*each[:3]) for each in given}
    tiles = sorted(free, key=lambda tile: tile not in answered)[:MOST_TILES]
    for tile in progress.track(tiles, "Mapping by the answers", len(tiles)):
        # Marked as labelled, so that a tile differs from the unlabelled pair of the same ground.
        probed[dataclasses.replace(tile, labeled=True, label=None)] = mapped.cell_map(tile)
        needed.update(mapped.tiles_in(tile.scene, window_of(tile)))
        if len(needed) >= MOST_TILES:
            break
    progress.say(f"Learning from the map that {len(given):,} answered places give, on {len(probed):,} tiles.")
    return dataclasses.replace(dataset, probed=probed)  # type: ignore[arg-type]

"""Finds the ground that `label` and `suggest` choose from, and cuts it into tiles."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import shapely
from etils import epy
from numpy.typing import ArrayLike

from cdjax.data.checks.summary import HELD_OUT, DataSummary, examine
from cdjax.data.checks.survey import headers, survey, whole_scenes
from cdjax.data.discovery.layout import Layout
from cdjax.data.settings import SourceSettings
from cdjax.imagery import DifferentSizes, FilePair, LabelOptions, Layer, Pair, Valid, Window
from cdjax.runtime import UserError, or_raise, progress, require

SIDE = 256
_EVERYWHERE = Window(0, 0, 2**31, 2**31)
_LARGEST_WHOLE = 767
"""A pair up to this size is one tile, since training sees it whole or at half its resolution."""


class Ground:
    """Ground is the union of some pairs' windows in each scene. A worksheet cuts a scene into many pairs."""

    def __init__(self, pairs: Sequence[Pair]) -> None:
        boxes = epy.groupby(pairs, key=lambda it: it.scene, value=lambda it: _box(it.window or _EVERYWHERE))
        self._shapes = {scene: shapely.union_all(its) for scene, its in boxes.items()}
        shapely.prepare(list(self._shapes.values()))

    def holds(self, scene: str, rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
        return shapely.contains_xy(self._shapes.get(scene), np.add(columns, 0.5), np.add(rows, 0.5))

    def meets(self, tile: FilePair) -> bool:
        return shapely.intersects(self._shapes.get(tile.scene), _box(window_of(tile), inset=0.5))


def _box(window: Window, inset: float = 0) -> shapely.Polygon:
    rows, columns = window.slices
    return shapely.box(columns.start + inset, rows.start + inset, columns.stop - inset, rows.stop - inset)


def free_pairs(layout: Layout) -> list[Pair]:
    """Returns the pairs outside val and test."""
    require(not layout.is_prepared, f"{layout.root} is prepared data. Name the folder that it was made from.")
    pairs = [pair for split, its in layout.splits.items() if split not in HELD_OUT for pair in its]
    require(pairs, f"{layout.root} has only val and test pairs, which are never asked about. Add others.")
    return pairs


def _within_areas(tiles: Sequence[FilePair]) -> list[FilePair]:
    """Leaves out the tiles that lie outside their area of interest."""
    areas = {tile: area for tile in tiles if (area := _as_area(tile))}
    facts = survey(list(areas.values()))
    outside = {tile for tile, its in zip(areas, facts, strict=True) if not or_raise(its).values}
    if outside and len(outside) == len(tiles):
        raise UserError("No tile is left within the area of interest. Widen it, or remove it.")
    for file in dict.fromkeys(area.inspected for area in areas.values() if isinstance(area.inspected, Layer)):
        progress.say(f"{file} is the area within which tiles are proposed.")
    return [tile for tile in tiles if tile not in outside]


def in_area(tile: FilePair) -> Valid:
    """Returns the pixels of a tile that lie in its area of interest."""
    mask = area.read().mask if (area := _as_area(tile)) else None
    return mask.known if mask else None


def _as_area(tile: FilePair) -> FilePair | None:
    """Returns an unlabelled tile with its area of interest as its label, so that it can be read as one.

    Beside a label, `inspected` says what is done. Without one, it can only be the area of interest.
    """
    if tile.labeled or not isinstance(tile.inspected, Path | Layer):
        return None
    options = LabelOptions(labels_on="before")
    return dataclasses.replace(tile, labeled=True, label=tile.inspected, label_options=options)


def is_partly_labeled(tile: FilePair) -> bool:
    """Tells whether a tile's label may leave a part of it out."""
    return bool(tile.labeled and (tile.inspected or tile.unchanged))


def usable_tiles(tiles: Sequence[Pair], settings: SourceSettings) -> tuple[list[FilePair], DataSummary]:
    """Returns the tiles that have data and lie in their area of interest. Only partial labels are opened."""
    inside = _within_areas([tile for tile in tiles if isinstance(tile, FilePair)])
    opened = [tile if is_partly_labeled(tile) else tile.without_label() for tile in inside]
    summary = examine({"train": opened}, settings)
    summary.require_readable()
    extents = summary.extents["train"]
    return [tile for tile in inside if tile.name in extents and extents[tile.name].valid_pixels], summary


def cut(pairs: Sequence[Pair]) -> list[FilePair]:
    """Cuts the pairs' whole scenes into tiles, so that the tiles stay the same when some ground gets labels.

    Scenes whose dates differ in size are left out, as in training.
    """
    files = [pair for pair in pairs if isinstance(pair, FilePair)]
    # Beside a label, `inspected` says what is labelled, not what is wanted.
    files = [dataclasses.replace(pair, inspected=None) if pair.labeled else pair for pair in files]
    scenes = list(whole_scenes(files).values())
    return [
        scene.cut(window)
        for scene, header in zip(scenes, headers(scenes), strict=True)
        if not isinstance(header, DifferentSizes)
        for window in _windows(Window(0, 0, *or_raise(header)[:2]))
    ]


def window_of(tile: FilePair) -> Window:
    assert tile.window
    return tile.window


def _windows(whole: Window) -> list[Window]:
    is_small = max(whole[2:]) <= min(_LARGEST_WHOLE, 2 * min(whole[2:]))
    return [whole] if is_small else whole.even_tiles(SIDE)

"""Applies the marks that `cdjax suggest` leaves in a folder: tiles that are held out, drawn or waiting."""

import collections
import dataclasses
import functools
import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from etils import epy

from cdjax.data.discovery import worksheets
from cdjax.data.discovery.layout import Found
from cdjax.imagery import FilePair, Grid, Shapes, Window
from cdjax.imagery.readers import polygons
from cdjax.runtime import Finding, UserError, warning
from cdjax.runtime.files import read_json

FORMAT_VERSION = 1
HELD_OUT_FILE = "suggested.json"

_SMALLEST_SIDE, _USUAL_SIDE = 32, 256


class Mark(NamedTuple):
    """A mark puts one tile of a scene in a split."""

    window: Window
    split: str
    label: polygons.Layer | None = None
    """Once the tile is done, its change is drawn in this layer."""
    shape: shapely.Geometry | None = None
    """A tile that does not fill its window has this outline, in the scene's pixels."""
    is_suggested: bool = True
    number: int = 0


def apply_marks(
    found: Found, root: Path, sheets: Iterable[Path], warnings: list[Finding]
) -> tuple[Found, dict[str, list[Window]]]:
    """Cuts the marked scenes into tiles. Returns the pairs, and each scene's tiles that are not yet drawn."""
    named = {pair.label.path for _, pair in found if isinstance(pair.label, polygons.Layer)}
    sheets = sorted({*sheets, *filter(worksheets.is_worksheet, named)})
    marks, waiting = collections.defaultdict(list), collections.defaultdict(list)
    held_out = epy.groupby(read_held_out(root / HELD_OUT_FILE), key=lambda row: row[0])
    grids = {pair.scene: pair.grid() for _, pair in found if sheets or pair.scene in held_out}
    for scene, mark in (each for sheet in sheets for each in _marks_of(sheet, grids, warnings)):
        if mark.label or mark.split != "train":
            marks[scene].append(mark)
        else:
            waiting[scene].append(mark.window)
    tiles: Found = []
    for split, pair in found:
        if isinstance(pair.label, polygons.Layer) and pair.label.path in sheets:
            pair = dataclasses.replace(pair, label=None, labeled=False)
        its = [Mark(window or grids[pair.scene].whole, to) for _, window, to in held_out.get(pair.scene, ())]
        its += marks.get(pair.scene, ())
        tiles += _cut(split, pair, grids[pair.scene].whole, its, warnings) if its else [(split, pair)]
    return tiles, waiting


def read_held_out(path: Path) -> list[tuple[str, Window | None, str]]:
    """Returns the scene, window and split of each held-out tile. A window of None is the whole scene."""
    try:
        rows = read_json(path, FORMAT_VERSION)["held_out"] if path.is_file() else []
        splits = {split: split for split in worksheets.SPLITS}
        return [(str(scene), box and Window(*map(int, box)), splits[split]) for scene, box, split in rows]
    except (KeyError, TypeError, ValueError):
        cause = f"{path} is damaged: each entry of held_out is [scene, null or four numbers, split]."
        raise UserError(f"{cause} Mend it, or delete it to forget which tiles are val and test.") from None


def _marks_of(path: Path, grids: dict[str, Grid], warnings: list[Finding]) -> Iterator[tuple[str, Mark]]:
    """Yields (scene, mark) for each tile of a worksheet."""
    rows, crs = worksheets.read_rows(path, warnings)
    layer, drawing = (polygons.Layer(path, name) for name in (worksheets.TILES, worksheets.CHANGE))
    footprints = Shapes(np.array([row.footprint for row in rows], object), crs, layer)
    placed = functools.cache(lambda name: footprints.in_pixels(grids[name]))
    for number, row in enumerate(rows):
        # A tile whose scene is renamed, or that the user has drawn, is looked for in every scene.
        for name in [row.scene] if row.scene in grids else grids:
            if not (grid := grids[name]).crs or (shape := placed(name)[number]) is None:
                continue
            edges = np.clip(np.round(shape.bounds), 0, (grid.width, grid.height) * 2)
            left, top, right, bottom = edges.astype(int).tolist()
            if right > left and bottom > top:
                is_box = shape.covers(shapely.box(left + 0.5, top + 0.5, right - 0.5, bottom - 0.5))
                window = Window(top, left, bottom - top, right - left)
                label = drawing if row.is_done else None
                yield name, Mark(window, row.split, label, None if is_box else shape, row.is_suggested)


def _cut(split: str | None, pair: FilePair, whole: Window, marks: list[Mark], notes: list[Finding]) -> Found:
    """Cuts a scene into its marked tiles and, between them, tiles of about their size."""
    tiles: Found = []
    parts = _disjoint([mark._replace(number=number) for number, mark in enumerate(marks)], notes)
    for mark in sorted(parts, key=lambda mark: (mark.split != "train", bool(mark.label), mark.number)):
        tile = pair if mark.window == whole else pair.cut(mark.window)
        if label := mark.label:
            tile = dataclasses.replace(tile, labeled=True, label=label, unchanged=None, inspected=mark.shape)
        tiles.append((mark.split, tile))
    # A tile of the user's own, or a stray small one, does not set the size of the others.
    sides = [max(mark.window[2:]) for mark in marks if mark.is_suggested] or [_USUAL_SIDE]
    side = min(each for each in sides if 2 * each > statistics.median_high(sides))
    for window in whole.tiles(max(side, _SMALLEST_SIDE), merge_remainder=True):
        if not any(window.overlaps(mark.window) for mark in marks):
            tiles.append((split, pair if window == whole else pair.cut(window)))
    return tiles


def _drawn(layer: polygons.Layer) -> set[bytes]:
    return set(shapely.to_wkb(polygons.read_features(layer)[0]))


def _disjoint(marks: list[Mark], warnings: list[Finding]) -> list[Mark]:
    """Cuts tiles so that no pixel is in two. Test wins over val and train, and then the newest drawing."""

    def precedence(mark: Mark) -> tuple[int, int]:
        return worksheets.SPLITS.index(mark.split), mark.label.path.stat().st_mtime_ns if mark.label else 0

    kept: list[Mark] = []
    for mark in sorted(marks, key=precedence, reverse=True):
        parts, (rows, columns) = [mark.window], mark.window.slices
        for place, other in enumerate(kept):
            if not mark.window.overlaps(other.window):
                continue
            if other.shape and (other.split, other.label) == (mark.split, mark.label):
                # Two shapes of one drawing may share their box.
                own = mark.shape or shapely.box(columns.start, rows.start, columns.stop, rows.stop)
                kept[place] = other._replace(shape=other.shape.union(own))
            elif mark.label and other.label and _drawn(mark.label) != _drawn(other.label):
                names = f"{mark.label.path.name} and {other.label.path.name}"
                cause = f"{names} have the same ground marked as done, and their drawings differ."
                remedy = "Move one out of the folder if it is a copy, or else untick `done` there."
                warnings.append(warning("two_worksheets", cause, remedy))
            parts = [rest for part in parts for rest in part.without(other.window)]
        kept += [mark._replace(window=part) for part in parts]
    return kept

"""What `cdjax suggest` leaves in a data folder: which tiles are held out, which are drawn, and which wait."""

import collections
import dataclasses
import functools
import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from cdjax.data.discovery import worksheets
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.pairs import Window
from cdjax.imagery.readers import polygons
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.reprojection import Shapes
from cdjax.runtime.errors import UserError
from cdjax.runtime.files import read_json
from cdjax.runtime.findings import Finding, warning

FORMAT_VERSION = 1
HELD_OUT_FILE = "suggested.json"

Found = list[tuple[str | None, FilePair]]
_SMALLEST_REST, _USUAL_REST = 32, 256


class Mark(NamedTuple):
    window: Window | None
    split: str
    label: polygons.Layer | None = None
    """Where its change is drawn, once it is done."""
    shape: shapely.Geometry | None = None
    """In the scene's pixels, where it is not the whole window."""
    is_suggested: bool = True


def apply_marks(
    found: Found, root: Path, sheets: Iterable[Path], warnings: list[Finding]
) -> tuple[Found, dict[str, list[Window]]]:
    """Each marked tile becomes a pair, as does the ground between them. Then each scene's waiting tiles."""
    named = {pair.label.path for _, pair in found if isinstance(pair.label, polygons.Layer)}
    sheets = sorted({*sheets, *filter(worksheets.is_worksheet, named)})
    marks, waiting = collections.defaultdict(list), collections.defaultdict(list)
    for scene, window, split in read_held_out(root / HELD_OUT_FILE):
        marks[scene].append(Mark(window, split))
    if sheets:
        found = [(split, _without(pair, sheets)) for split, pair in found]
        grids = {pair.scene: pair.grid() for _, pair in found}
        for scene, mark in (each for sheet in sheets for each in _marks_of(sheet, grids, warnings)):
            if mark.label or mark.split != "train":
                marks[scene].append(mark)
            elif mark.window:
                waiting[scene].append(mark.window)
    found = [
        each for split, pair in found for each in _marked(split, pair, marks.get(pair.scene, []), warnings)
    ]
    return found, waiting


def read_held_out(path: Path) -> list[tuple[str, Window | None, str]]:
    try:
        rows = read_json(path, FORMAT_VERSION)["held_out"] if path.is_file() else []
        splits = {split: split for split in worksheets.SPLITS}
        return [
            (str(scene), window and Window(*map(int, window)), splits[split]) for scene, window, split in rows
        ]
    except (KeyError, TypeError, ValueError):
        raise UserError(
            f"{path} is damaged: each entry of held_out is [scene, null or four numbers, split]. "
            "Mend it, or delete it to forget which tiles are val and test."
        ) from None


def _without(pair: FilePair, sheets: list[Path]) -> FilePair:
    is_sheet = isinstance(pair.label, polygons.Layer) and pair.label.path in sheets
    return dataclasses.replace(pair, label=None, labeled=False) if is_sheet else pair


def _marks_of(path: Path, grids: dict[str, Grid], warnings: list[Finding]) -> Iterator[tuple[str, Mark]]:
    rows, crs = worksheets.read_rows(path, warnings)
    layer, drawing = (polygons.Layer(path, name) for name in (worksheets.TILES, worksheets.CHANGE))
    footprints = Shapes(np.array([row.footprint for row in rows], object), crs, layer)
    placed = functools.cache(lambda name: footprints.in_pixels(grids[name]))
    for number, row in enumerate(rows):
        # By its place where the name is gone, or where the user has drawn a tile of their own.
        for name in [row.scene] if row.scene in grids else grids:
            if not (grid := grids[name]).crs:
                continue
            if (shape := placed(name)[number]) is None:
                continue
            left, top, right, bottom = (
                np.clip(np.round(shape.bounds), 0, grid[1::-1] * 2).astype(int).tolist()
            )
            if right > left and bottom > top:
                is_box = shape.covers(shapely.box(left + 0.5, top + 0.5, right - 0.5, bottom - 0.5))
                window, label = (
                    Window(top, left, bottom - top, right - left),
                    drawing if row.is_done else None,
                )
                yield name, Mark(window, row.split, label, None if is_box else shape, row.is_suggested)


def _marked(split: str | None, pair: FilePair, marks: list[Mark], warnings: list[Finding]) -> Found:
    if not marks:
        return [(split, pair)]
    whole = Window(0, 0, *pair.grid()[:2])
    placed = [(mark.window or whole, mark) for mark in marks]

    def tile(window: Window, mark: Mark | None = None) -> FilePair:
        part = pair if window == whole else pair.cut(window)
        if mark and mark.label:
            return dataclasses.replace(
                part, labeled=True, label=mark.label, unchanged=None, inspected=mark.shape
            )
        return part

    # A tile of the user's own, or a stray small one, does not set the size of the others.
    sides = [max(window[2:]) for window, mark in placed if mark.is_suggested] or [_USUAL_REST]
    side = min(each for each in sides if 2 * each > statistics.median_high(sides))
    rest = [
        window
        for window in whole.tiles(max(side, _SMALLEST_REST), merge_remainder=True)
        if not any(window.overlaps(other) for other, _ in placed)
    ]
    tiles = sorted(
        _disjoint(placed, warnings), key=lambda each: (each[1].split != "train", bool(each[1].label), each[2])
    )
    return [(mark.split, tile(window, mark)) for window, mark, _ in tiles] + [
        (split, tile(each)) for each in rest
    ]


def _drawn(layer: polygons.Layer) -> set[bytes]:
    return set(shapely.to_wkb(polygons.read_features(layer)[0]))


def _disjoint(placed: list[tuple[Window, Mark]], warnings: list[Finding]) -> list[tuple[Window, Mark, int]]:
    """Cuts tiles so that no pixel is in two: test comes before val and train, and done before waiting.

    Each comes with its mark's place in the list.
    """

    def precedence(number: int) -> tuple:
        mark = placed[number][1]
        return worksheets.SPLITS.index(mark.split), mark.label.path.stat().st_mtime_ns if mark.label else 0

    kept: list[tuple[Window, Mark, int]] = []
    for number in sorted(range(len(placed)), key=precedence, reverse=True):
        window, mark = placed[number]
        parts = [window]
        for place, (its_window, other, its_number) in enumerate(kept):
            if not window.overlaps(its_window):
                continue
            if other.shape and other[1:3] == mark[1:3]:  # Two shapes of one drawing may share their box.
                own = mark.shape or shapely.box(
                    window.left, window.top, window.slices[1].stop, window.slices[0].stop
                )
                kept[place] = its_window, other._replace(shape=other.shape.union(own)), its_number
            elif mark.label and other.label and _drawn(mark.label) != _drawn(other.label):
                names = f"{mark.label.path.name} and {other.label.path.name}"
                cause = f"{names} have the same ground marked as done, and their drawings differ."
                remedy = "Move one out of the folder if it is a copy, or else untick `done` there."
                warnings.append(warning("two_worksheets", cause, remedy))
            parts = [rest for part in parts for rest in part.without(its_window)]
        kept += [(part, mark, number) for part in parts]
    return kept

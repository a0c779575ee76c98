"""What `cdjax suggest` leaves in a data folder: which tiles are held out, and which are drawn."""

import collections
import contextlib
import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyogrio
import pyogrio.errors
import shapely

from cdjax.errors import require
from cdjax.files import read_json, require_version
from cdjax.findings import Finding, warning
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.pairs import Window
from cdjax.imagery.readers import polygons
from cdjax.imagery.readers.grid import Grid

FORMAT_VERSION = 1
HELD_OUT_FILE = "suggested.json"
TILES, CHANGE = "tiles", "change"
"""The GeoPackage's layers."""

Found = list[tuple[str | None, FilePair]]
_SPLITS = ("train", "val", "test")
_SMALLEST_REST = 32


class Mark(NamedTuple):
    window: Window | None
    split: str
    label: polygons.Layer | None = None
    """Where its change is drawn, once it is done."""


def is_worksheet(path: Path) -> bool:
    """Whether it is a GeoPackage of `suggest`'s."""
    if path.suffix.lower() == ".gpkg":
        with contextlib.suppress(pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError):
            return {"done", "split", "format_version"} <= set(
                pyogrio.read_info(path.absolute(), layer=TILES)["fields"]
            )
    return False


def apply_marks(found: Found, root: Path, worksheets: Iterable[Path], warnings: list[Finding]) -> Found:
    """Each marked tile becomes a pair of its own, and so does the ground between them."""
    named = {pair.label.path for _, pair in found if isinstance(pair.label, polygons.Layer)}
    sheets = sorted({*worksheets, *filter(is_worksheet, named)})
    marks = collections.defaultdict(list, _held_out(root / HELD_OUT_FILE))
    if sheets:
        found = [(split, _without(pair, sheets)) for split, pair in found]
        grids = {pair.scene: pair.grid() for _, pair in found}
        for sheet in sheets:
            for scene, mark in _read_worksheet(sheet, grids, warnings):
                marks[scene].append(mark)
    return [each for split, pair in found for each in _marked(split, pair, marks.get(pair.scene, []))]


def _held_out(path: Path) -> dict[str, list[Mark]]:
    marks = collections.defaultdict(list)
    for scene, window, split in read_json(path, FORMAT_VERSION)["held_out"] if path.is_file() else ():
        marks[scene].append(Mark(window and Window(*window), split))
    return marks


def _without(pair: FilePair, sheets: list[Path]) -> FilePair:
    is_sheet = isinstance(pair.label, polygons.Layer) and pair.label.path in sheets
    return dataclasses.replace(pair, label=None, labeled=False) if is_sheet else pair


def _read_worksheet(path: Path, grids: dict[str, Grid], warnings: list[Finding]) -> list[tuple[str, Mark]]:
    layer, drawing = polygons.Layer(path, TILES), polygons.Layer(path, CHANGE)
    footprints, columns, crs = polygons.read_features(layer)
    require_version(path, int(np.nanmax([1, *columns["format_version"]])), FORMAT_VERSION)
    done, marks = np.nan_to_num(columns["done"].astype(float)) > 0, []
    for footprint, scene, split, is_done in zip(
        footprints, columns["scene"], columns["split"], done, strict=True
    ):
        require(
            (split := split or "train") in _SPLITS,
            f"{layer} has the split '{split}'. Use train, val or test.",
        )
        if footprint is not None and (is_done or split != "train"):
            # By its place where the name is gone, or where the user has drawn a tile of their own.
            for name in [scene] if scene in grids else grids:
                if window := _window(layer, footprint, crs, grids[name]):
                    marks.append((name, Mark(window, split, drawing if is_done else None)))
    shapes = polygons.read_features(drawing)[0]
    if strays := (
        ~shapely.intersects(shapely.union_all(footprints[done]), shapes) & ~shapely.is_missing(shapes)
    ).sum():
        cause = f"{strays} polygons of {path.name} lie in no tile that is done, and are not used."
        warnings.append(warning("not_done", cause, "Tick `done`.", path))
    return marks


def _window(layer: polygons.Layer, footprint: shapely.Geometry, crs: str, grid: Grid) -> Window | None:
    if not grid.crs:
        return None
    (placed,) = polygons.reprojected(layer, np.array([footprint]), crs, grid.crs.to_wkt())
    corners = np.clip(grid.to_pixels(shapely.get_coordinates(placed)).round(), 0, (grid.width, grid.height))
    (left, top), (right, bottom) = corners.min(0).astype(int).tolist(), corners.max(0).astype(int).tolist()
    return Window(top, left, bottom - top, right - left) if right > left and bottom > top else None


def _marked(split: str | None, pair: FilePair, marks: list[Mark]) -> Found:
    if not marks:
        return [(split, pair)]
    whole = Window(0, 0, *pair.grid()[:2])
    # Of two marks of one tile, the one that holds it out counts, and then the one that is done.
    by_window = {
        mark.window or whole: mark
        for mark in sorted(marks, key=lambda mark: (mark.split != "train", bool(mark.label)))
    }

    def tile(window: Window, label: polygons.Layer | None = None) -> FilePair:
        part = pair if window == whole else pair.cut(window)
        return (
            dataclasses.replace(part, labeled=True, label=label, unchanged=None, inspected=None)
            if label
            else part
        )

    side = min(max(window[2:]) for window in by_window)
    rest = [
        window
        for window in whole.tiles(max(side, _SMALLEST_REST), merge_remainder=True)
        if not any(map(window.overlaps, by_window))
    ]
    return [(mark.split, tile(window, mark.label)) for window, mark in by_window.items()] + [
        (split, tile(window)) for window in rest
    ]

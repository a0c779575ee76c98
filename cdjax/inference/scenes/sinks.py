"""Turns a scene's predicted tiles into an array, or into the files of `predict`."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from cdjax.imagery import Bands, Classes, Grid, Image, Valid, Window
from cdjax.imagery.pictures import CHANGE_COLOR, triptych
from cdjax.imagery.writers.rasters import Strip, class_colors, mask_writer, probability_writer, write_picture
from cdjax.imagery.writers.vectors import polygon_writer
from cdjax.inference.engine import Predictions, decided, marked, of_change
from cdjax.inference.polygons.objects import ObjectFinder, Objects, with_basins
from cdjax.inference.polygons.outlines import Drawing, Features
from cdjax.inference.scenes.mapping import Mapper
from cdjax.inference.scenes.scene import Scene, resampled

_LONGEST_SIDE = 1024
Targets = dict[str, Path]
"""Each output's path is keyed by the option that names it, such as "polygons"."""


class Preview:
    """Draws a small picture of both dates and the change, while the scene streams by."""

    def __init__(self, grid: Grid, bands: Bands, classes: Classes) -> None:
        self._bands, self._factor = bands, min(_LONGEST_SIDE / max(grid.height, grid.width), 1)
        shape = [max(round(length * self._factor), 1) for length in (grid.height, grid.width)]
        self._dates, self._change = np.zeros((2, *shape, 3), np.uint8), np.zeros((*shape, 4), np.uint8)
        colors = class_colors(classes) or [CHANGE_COLOR]
        self._palette = np.zeros((256, 4), np.uint8)
        self._palette[1 : len(colors) + 1] = [(*color, 255) for color in colors]

    def add_dates(self, window: Window, dates: tuple[Image, Image], valid: Valid) -> None:
        for canvas, image in zip(self._dates, dates, strict=True):
            picture = self._bands.picture(image)
            self._paste(canvas, window, picture if valid is None else picture * valid[..., None])

    def add_mask(self, strip: Strip) -> None:
        self._paste(self._change, strip.window, self._palette.view(np.uint32)[strip.values].view(np.uint8))

    def save(self, path: Path) -> None:
        share = self._change[..., 3] / 255
        color = np.minimum(self._change[..., :3] / np.maximum(share, 1e-3)[..., None], 255)
        write_picture(path, triptych(self._dates[0], self._dates[1], share, color))

    def _paste(self, canvas: np.ndarray, window: Window, pixels: np.ndarray) -> None:
        rows, columns = (
            slice(round(part.start * self._factor), round(part.stop * self._factor)) for part in window.slices
        )
        part = canvas[rows, columns]
        if part.size:
            part[:] = cv2.resize(pixels, part.shape[1::-1], interpolation=cv2.INTER_AREA)


class Summary(NamedTuple):
    pairs: int
    objects: int
    changed_pixels: int
    """This leaves out the classes that are no change."""
    changed_m2: float | None
    """This is None unless every pair is georeferenced."""


def total(summaries: Sequence[Summary]) -> Summary:
    sums: list = [None if None in column else sum(column) for column in zip(*summaries, strict=True)]
    return Summary(*sums)


def joined(parts: Iterable[tuple[Window, np.ndarray]]) -> np.ndarray:
    """Joins tiles that come row by row and without overlap into one array."""
    rows = itertools.groupby(parts, lambda part: part[0].top)
    return np.block([[values for _, values in row] for _, row in rows])


def probability_array(mapper: Mapper, scene: Scene) -> np.ndarray:
    """Returns the whole scene's P(change)."""

    def sink(scene: Scene, tiles: Predictions) -> np.ndarray:
        result = np.empty(scene.grid[:2], np.float32)
        for strip in _blended(mapper, scene, tiles):
            result[strip.window.slices] = of_change(strip.values, mapper.classes)
        return result

    return mapper.run([scene], sink)[0]


def label_array(mapper: Mapper, scene: Scene, drawing: Drawing, table: np.ndarray) -> np.ndarray:
    """Returns the whole scene's label, with each value looked up in `table`."""

    def sink(scene: Scene, tiles: Predictions) -> np.ndarray:
        result, finder = np.empty(scene.grid[:2], table.dtype), ObjectFinder(scene.grid, drawing.min_area)
        for _, masks, _ in labeled(_blended(mapper, scene, tiles), finder, drawing):
            for mask in masks:
                result[mask.window.slices] = table[mask.values]
        return result

    return mapper.run([scene], sink)[0]


def _blended(
    mapper: Mapper, scene: Scene, tiles: Predictions, preview: Preview | None = None
) -> Iterator[Strip]:
    def shown() -> Iterator[tuple[Window, np.ndarray]]:
        for tile, probability in tiles:
            if preview:
                preview.add_dates(scene.on_the_map(tile.window), tile.dates[0], tile.valid)
            yield tile.window, probability

    planes = (1 + len(mapper.classes),) if mapper.classes else ()
    strips = mapper.tiling(scene).blend(shown(), planes)
    return resampled(strips, scene.whole, scene.grid.whole, scene.to_tiles) if scene.to_tiles else strips


def labeled(
    strips: Iterable[Strip], finder: ObjectFinder, drawing: Drawing
) -> Iterator[tuple[Strip, list[Strip], Objects]]:
    """Yields each strip of probabilities, with the label's strips and the objects that it completes."""
    each = with_basins(strips, drawing.threshold) if drawing.split else ((strip, None) for strip in strips)
    for strip, basins in each:
        label = Strip(strip.top, decided(strip.values, drawing.threshold))
        yield strip, *finder.add(label, marked(strip.values), basins)


def write_map(
    mapper: Mapper, scene: Scene, tiles: Predictions, paths: Targets, drawing: Drawing, tags: dict[str, str]
) -> Summary:
    """Writes every file of one scene in one pass."""
    grid, classes, totals = scene.grid, mapper.classes, []
    features = Features(grid, classes, drawing)
    finder = ObjectFinder(grid, drawing.min_area, with_outlines="polygons" in paths)
    preview = Preview(grid, mapper.shown_bands, classes) if "preview" in paths else None
    with contextlib.ExitStack() as stack:
        write_mask = stack.enter_context(mask_writer(paths["out"], grid, classes, **tags))
        if "probability" in paths:
            write_probability = stack.enter_context(probability_writer(paths["probability"], grid))
        if "polygons" in paths:
            write_polygons = stack.enter_context(polygon_writer(paths["polygons"], grid))
        for strip, masks, objects in labeled(_blended(mapper, scene, tiles, preview), finder, drawing):
            for mask in masks:
                write_mask(mask)
                if preview:
                    preview.add_mask(mask)
            if "probability" in paths:
                write_probability(Strip(strip.top, of_change(strip.values, classes)))
            if "polygons" in paths:
                write_polygons(*features.add(objects, finder.first_open_row()))
            pixels, area = (each[classes.changes[objects.numbers]] for each in objects[:2])
            totals.append(Summary(0, len(pixels), int(pixels.sum()), float(area.sum()) if grid.crs else None))
    if preview:
        preview.save(paths["preview"])
    return total(totals)._replace(pairs=1)

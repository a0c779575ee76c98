"""What a scene's tiles become: an array, or the files of `predict`."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cdjax.imagery.pairs import Window
from cdjax.imagery.readers.grid import Grid
from cdjax.inference.engine import Predictions
from cdjax.inference.jobs import Targets
from cdjax.inference.mapping import Mapper
from cdjax.inference.objects import ObjectFinder
from cdjax.inference.scene import Scene
from cdjax.outputs.preview import Preview
from cdjax.outputs.rasters import Strip, mask_writer, probability_writer
from cdjax.outputs.vectors import polygon_writer


class Summary(NamedTuple):
    pairs: int
    objects: int
    changed_pixels: int
    changed_m2: float | None
    """None unless every pair is georeferenced."""


def total(summaries: Sequence[Summary]) -> Summary:
    sums: list = [None if None in column else sum(column) for column in zip(*summaries, strict=True)]
    return Summary(*sums)


def joined(parts: Iterable[tuple[Window, np.ndarray]]) -> np.ndarray:
    """The array that these tiles cover, row by row and without overlap."""
    rows = itertools.groupby(parts, lambda part: part[0].top)
    return np.block([[values for _, values in row] for _, row in rows])


def gathered(strips: Iterable[Strip], grid: Grid, dtype: type) -> np.ndarray:
    result: np.ndarray = np.empty(grid[:2], dtype)
    for strip in strips:
        result[strip.window.slices] = strip.values
    return result


def blended(
    mapper: Mapper, scene: Scene, tiles: Predictions, preview: Preview | None = None
) -> Iterator[Strip]:
    def shown() -> Iterator[tuple[Window, np.ndarray]]:
        for tile, probability in tiles:
            if preview:
                preview.add_dates(tile.window, tile.dates[0], tile.valid)
            yield tile.window, probability

    return mapper.tiling(scene).blend(shown())


def write_map(
    mapper: Mapper, scene: Scene, tiles: Predictions, paths: Targets, threshold: float, min_area: float
) -> Summary:
    """Writes every file of one scene in one pass."""
    grid, totals = scene.grid, []
    finder = ObjectFinder(grid, threshold, min_area, with_outlines="polygons" in paths)
    preview = Preview(grid, mapper.shown_bands) if "preview" in paths else None
    with contextlib.ExitStack() as stack:
        write_mask = stack.enter_context(mask_writer(paths["out"], grid))
        if "probability" in paths:
            write_probability = stack.enter_context(probability_writer(paths["probability"], grid))
        if "polygons" in paths:
            write_polygons = stack.enter_context(polygon_writer(paths["polygons"], grid))
        for strip in blended(mapper, scene, tiles, preview):
            masks, (pixels, area, confidence, outlines) = finder.add(strip)
            for mask in masks:
                write_mask(mask)
                if preview:
                    preview.add_mask(mask)
            if "probability" in paths:
                write_probability(strip)
            if "polygons" in paths:
                fields = {"area_m2": area} if grid.crs else {}
                write_polygons(outlines, fields | {"confidence": confidence, "pixels": pixels})
            totals.append(Summary(0, len(pixels), int(pixels.sum()), float(area.sum()) if grid.crs else None))
    if preview:
        preview.save(paths["preview"])
    return total(totals)._replace(pairs=1)

"""Writes every file of every scene in one pass over the stream, and puts them in place at the end."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from cdjax.files import replacing_all
from cdjax.imagery.readers.grid import Grid
from cdjax.inference.blending import Strip
from cdjax.inference.mapping import Mapper, Tile
from cdjax.inference.objects import ObjectFinder
from cdjax.inference.outputs.preview import Preview
from cdjax.inference.outputs.rasters import mask_writer, probability_writer
from cdjax.inference.outputs.targets import Targets
from cdjax.inference.outputs.vectors import polygon_writer
from cdjax.inference.scene import Scene

_WRITERS: dict[str, Callable[..., Any]] = {
    "out": mask_writer,
    "probability": probability_writer,
    "polygons": polygon_writer,
}


class Summary(NamedTuple):
    pairs: int
    objects: int
    changed_pixels: int
    changed_m2: float | None
    """None unless every pair is georeferenced."""


def write_maps(
    mapper: Mapper, jobs: Sequence[tuple[Scene, Targets]], threshold: float, min_area: float
) -> Summary:
    scenes = [scene for scene, _ in jobs]

    @functools.lru_cache(maxsize=1)
    def preview(index: int) -> Preview | None:
        return Preview(scenes[index].grid, mapper.shown_bands) if "preview" in jobs[index][1] else None

    def watch(tile: Tile) -> None:
        if picture := preview(tile.scene):
            picture.add_dates(tile.window, tile.dates[0], tile.valid)

    totals = []
    with replacing_all() as stage, mapper.stream(scenes, watch) as maps:
        for index, ((scene, targets), strips) in enumerate(zip(jobs, maps, strict=True)):
            scratch = {option: stage(path) for option, path in reversed(targets.items())}
            finder = ObjectFinder(scene.grid, threshold, min_area, with_outlines="polygons" in targets)
            totals += _write_scene(strips, scene.grid, finder, scratch, preview(index))
    objects, pixels, area = map(sum, zip(*totals, strict=True))
    return Summary(len(jobs), objects, pixels, area if all(scene.grid.crs for scene in scenes) else None)


def _write_scene(
    strips: Iterator[Strip], grid: Grid, finder: ObjectFinder, paths: Targets, preview: Preview | None
) -> list[tuple[int, int, float]]:
    """Returns the objects, pixels and area that each strip completed."""
    totals = []
    with contextlib.ExitStack() as stack:
        write = {
            option: stack.enter_context(writer(paths[option], grid))
            for option, writer in _WRITERS.items()
            if option in paths
        }
        for strip in strips:
            masks, objects = finder.add(strip)
            for mask in masks:
                write["out"](mask)
                if preview:
                    preview.add_mask(mask)
            if "probability" in write:
                write["probability"](strip)
            if "polygons" in write:
                write["polygons"](objects)
            totals.append((len(objects.pixels), int(objects.pixels.sum()), float(objects.area.sum())))
    if preview:
        preview.save(paths["preview"])
    return totals

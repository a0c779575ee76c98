"""Runs the engine over a series, and writes its map of dates."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from cdjax.data.discovery.series import clear_days, images_in
from cdjax.imagery import ReadOptions, Window
from cdjax.imagery.reconciling.dates import open_dates
from cdjax.imagery.series import date_maps
from cdjax.imagery.writers.rasters import Strip, geotiff_writer
from cdjax.imagery.writers.seals import require_output, sealing
from cdjax.inference import engine
from cdjax.inference.scenes.jobs import Job, MapWriter, require_within_aoi
from cdjax.inference.scenes.scene import Scene, open_scene
from cdjax.inference.series import steps
from cdjax.runtime import progress, require

_LEAST_CLEAR, _CACHE_BYTES = 0.05, 128 * 2**20
_HARMLESS = ("swapped_dates", "offset", "levels_differ")
"""The clearest date need not be the first, and light is evened out. A model's pairs are judged again."""


def write(root: Path, out: Path, options: ReadOptions, model: MapWriter | None, overwrite: bool) -> None:
    """Writes the map whole or not at all. Without a model, the bands themselves are fitted."""
    require(out.suffix.lower() in (".tif", ".tiff"), f"--out is {out}. End it in .tif.")
    found = images_in(root)
    require_output(out, [entry.path for entry in found.values()], overwrite=overwrite)
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), sealing(overwrite) as stage:
        days = clear_days(found, options, _LEAST_CLEAR)
        cause = f"{root} has {len(found)} dates, of which {len(days)} show some ground"
        require(len(days) > 2, f"{cause}, and a series needs 3. Add dates, or use `cdjax predict`.")
        progress.say(f"{cause}, from {min(days)} to {max(days)}.")
        images, scratch = {day: found[day].path for day in sorted(days)}, stage(out)
        scenes = _scenes(images[days[0]], list(images.values()), options)
        if model:
            scenes = _probabilities(scenes, model, scratch.parent)
            fit: Any = functools.partial(steps.of_probabilities, model.drawing.threshold)
        else:
            fit = steps.of_bands(*_read(scenes), steps.terms_of(list(images)), options.bands)
        codes = np.array([f"{day:%Y%m%d}" for day in images], np.int32)

        def dated(values: np.ndarray, clear: np.ndarray) -> np.ndarray:
            indices = steps.in_chunks(fit, values, clear)
            none = np.where(clear.sum(0) > 1, date_maps.NO_CHANGE, date_maps.NO_DATA)
            return np.where(indices[0], codes[indices], none).astype(np.int32)

        _map(scenes, dated, date_maps.date_writer(scratch, scenes[0].grid.cut(scenes[0].window), images))


def _scenes(clearest: Path, images: list[Path], options: ReadOptions) -> list[Scene]:
    """Lays each date on the clearest, as the later date of a pair is laid on the earlier."""
    options = dataclasses.replace(options, accept=",".join([options.accept, *_HARMLESS]))
    each = progress.track(images, "Checking", len(images))
    scenes = [open_scene(clearest, path, None, options) for path in each]
    require_within_aoi(scenes[:1])
    notes = {note.code: note for scene in scenes for note in scene.notes}
    progress.say(*(note for code, note in notes.items() if code not in (*_HARMLESS, "empty")))
    shared = min((scene.metadata for scene in scenes), key=lambda its: its.count)  # Sensors differ in bands.
    options = dataclasses.replace(options, like=shared, bands=options.bands or (*range(1, shared.count + 1),))
    window = scenes[0].aoi.bounds(scenes[0].whole) if scenes[0].aoi else scenes[0].whole
    return [dataclasses.replace(scene, options=options, metadata=shared, window=window) for scene in scenes]


def _read(scenes: Sequence[Scene], window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Stacks the dates' pixels. It opens each in turn, since all may be more files than the system allows."""
    each = []
    for scene in scenes:
        with open_dates(*scene.dates, scene.options) as dates:
            scene.corrections.apply(dates)
            each.append(dates.later_pixels(window))
    values, clear = map(np.stack, zip(*each, strict=True))
    inside = scene.aoi.inside(window) if window and scene.aoi else None
    return values, clear & (True if inside is None else inside.ravel())


def _map(scenes: Sequence[Scene], of_pixels: Callable, writer: Any) -> None:
    """Writes the bands that `of_pixels` makes of each tile's stack of dates."""
    first, whole, bands = scenes[0], scenes[0].window, scenes[0].metadata
    side = 512 if len(scenes) * bands.count <= 400 else 256
    in_rows = 0 < first.row_bytes / first.grid.width <= 2 * bands.count * np.dtype(bands.dtype).itemsize
    rows, columns = (side**2 // whole.width + 1, whole.width) if in_rows else (side, side)  # As files are.
    corners = itertools.product(range(0, whole.height, rows), range(0, whole.width, columns))
    windows = [Window(whole.top + y, whole.left + x, rows, columns).intersection(whole) for y, x in corners]
    tiles = (engine.Tile(0, it, [_read(scenes, it)]) for it in progress.track(windows, "Tiles", len(windows)))

    def predict(tiles: Iterator[engine.Tile]) -> Any:
        return ((it._replace(dates=()), of_pixels(*it.dates[0]).reshape(-1, *it.window[2:])) for it in tiles)

    def sink(write: Callable, tiles: engine.Predictions) -> None:
        for top, row in itertools.groupby(tiles, lambda each: each[0].window.top):
            write(Strip(top - whole.top, np.concatenate([values for _, values in row], -1)))

    with writer as write:
        engine.run(engine.Source([write], tiles, ahead=1), predict, sink)


def _probabilities(scenes: list[Scene], model: MapWriter, folder: Path) -> list[Scene]:
    """Maps each date against every pixel's first clear view, and returns the series of P(change)."""
    images, bands = [Path(str(scene.dates[1])) for scene in scenes], scenes[0].metadata
    start = folder / f"{images[0].name.replace('*', '')}.tif"  # The name tells the sensor and the level.
    bands = bands._replace(names=bands.colors or bands.tags)
    writer = geotiff_writer(start, scenes[0].grid.cut(scenes[0].window), bands, {})
    _map(scenes, lambda values, clear: values[clear.argmax(0), np.arange(clear.shape[1])].T, writer)
    maps = {folder / f"p{number}.tif": image for number, image in enumerate(images)}
    jobs = (Job(start, maps[its], {"out": its.with_suffix(".tiff"), "probability": its}) for its in maps)
    model.write(dict(map(model.open, jobs)), overwrite=True)
    return [open_scene(each, each, None, ReadOptions().uncorrected()) for each in maps]

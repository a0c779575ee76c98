"""Renders the report of `cdjax area`, and draws its pictures."""

import datetime
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import rasterio.features
import shapely
from rasterio import Affine

from cdjax.evaluation.areas import tables
from cdjax.evaluation.areas.maps import PolygonMap
from cdjax.evaluation.areas.reporting import Measurement
from cdjax.evaluation.reports.pages import render
from cdjax.imagery.labels.values import IGNORED
from cdjax.imagery.origins import images_of, origin_of
from cdjax.imagery.pairs import Image, Valid, Window
from cdjax.imagery.pictures import embedded
from cdjax.imagery.readers.grid import Grid, Points
from cdjax.imagery.readers.images import open_image
from cdjax.imagery.readers.pixel_sizes import in_metres, pixel_areas
from cdjax.imagery.readers.remapping import Read, remap
from cdjax.imagery.stretch import measure_stretch, stretched, true_color
from cdjax.runtime import progress
from cdjax.runtime.errors import require
from cdjax.version import __version__

_MAP_SIDE, _CROP_SIDE, _LEAST_CROP = 1400, 400, 48


class _View:
    """A view is a window of the map in its true proportions. The template asks it for pictures."""

    def __init__(self, measured: Measurement, window: Window, side: int) -> None:
        self._mapped, self._grid, self._side = measured.mapped, measured.mapped.grid, side
        self.metres = np.linalg.norm(in_metres(self._grid), axis=1) * window[:1:-1]
        self.size = np.ceil(self.metres / self.metres.max() * side).astype(int).tolist()
        self._corner, self._step = np.array(window[1::-1]), np.divide(window[:1:-1], self.size)
        zones = shapely.transform(measured.zones.shapes, lambda xy: (xy - self._corner) / self._step)
        self.zones = shapely.intersection(zones, shapely.box(0, 0, *self.size)).tolist()

    def _resampled(self, read: Read, grid: Grid, interpolation: int) -> tuple[Image, Valid]:
        def locate(places: Points) -> Points:
            return self._grid.located_in(grid, self._corner + places * self._step)

        return remap(read, grid, locate, Window(0, 0, *self.size[::-1]), interpolation)

    def numbers(self) -> tuple[Image, Valid]:
        with open_image(self._mapped.path) as (image, _):
            return self._resampled(image.read_numbers, self._grid, cv2.INTER_NEAREST)

    def date(self, path: Path) -> str:
        with open_image(path, is_date=True) as (image, _):
            is_on_it = image.grid.whole == self._grid.whole and not image.grid.must_warp_onto(self._grid)
            grid = self._grid if is_on_it else image.grid
            require(self._grid.overlaps(grid), f"{path} is not of the map's ground. Check the path.")
            stretch = measure_stretch(map(image.read, grid.whole.spread(128, 5)), image.metadata)
            found, bands = self._resampled(image.read, grid, cv2.INTER_LINEAR), true_color(image.metadata)
        return embedded(stretched(*found, stretch, bands)[..., :3], "jpeg", self._side)

    def change(self, is_outlined: bool = False) -> str:
        mapped, palette = self._mapped, self._mapped.legend.palette()
        if isinstance(mapped, PolygonMap):
            shapes = zip(mapped.objects.outlines, mapped.objects.numbers, strict=True)
            place = Affine.translation(*self._corner) @ Affine.scale(*self._step)
            label = rasterio.features.rasterize(shapes, self.size[::-1], transform=place, dtype="uint8")
        else:
            label, palette[IGNORED] = mapped.label(*self.numbers()), (150, 150, 150, 255)
        is_shown = cv2.erode(label, np.ones((5, 5))) < label if is_outlined else True
        return embedded(palette[label * is_shown], "png", self._side)


def report(measured: Measurement, given: dict[str, Path]) -> str:
    """Returns the page. `given` holds the files that the user named, such as "before", by their role."""
    path, values = measured.mapped.path, measured._asdict() | {"tables": tables, "given": given}
    images = {key: given[key] for key in ("before", "after") if key in given} or images_of(path)
    if not images:
        progress.say(f"{path} names no images that are still there. --before and --after show them.")
    values |= {"origin": origin_of(path), "signature": f"cdjax {__version__}, {datetime.date.today()}"}
    with progress.waiting("Drawing the report"):
        values["largest"] = [_close_up(measured, list(images), row) for row in measured.largest if images]
        view = _View(measured, measured.mapped.grid.whole, _MAP_SIDE)
        return render("evaluation/areas/report.html", view=view, images=images, **values)


def _close_up(measured: Measurement, dates: list, row: np.ndarray) -> dict[str, Any]:
    """Returns the view around a change, and its two dates. Those of a map of dates are the change's own."""
    grid, area, centre = measured.mapped.grid, row[0], row[None, 2:]
    side = int(max(3 * np.sqrt(area / pixel_areas(grid, centre)[0]), _LEAST_CROP))
    top, left = map(int, np.clip(centre[0, ::-1] - side / 2, 0, np.subtract(grid[:2], side).clip(0)))
    view = _View(measured, Window(top, left, side, side).intersection(grid.whole), _CROP_SIDE)
    value = list(measured.mapped.legend.names)[int(row[1])]
    if "after" not in dates:  # Days are read as float32, so the nearest listed one is meant.
        days = view.numbers()[0].reshape(-1, 2)[:, ::-1]
        kinds, counts = np.unique(days, axis=0, return_counts=True)
        commonest = kinds[np.argmax(counts * (kinds[:, 1] // 10_000 == value))].astype(int)
        dates = [min(dates, key=lambda code: abs(code - day)) for day in commonest]
    return {
        "view": view,
        "area": area,
        "value": value,
        "zones": measured.zones.holding(centre)[0],
        "dates": dates,
    }

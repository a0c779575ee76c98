"""Lays out the figures of `cdjax area` for a spreadsheet, a GIS and a terminal, and as an HTML report."""

import datetime
import functools
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import rasterio.features
import rich.console
import rich.table
import rich.text
import shapely
from rasterio import CRS, Affine

from cdjax.evaluation.areas.maps import PolygonMap
from cdjax.evaluation.areas.reporting import Measurement
from cdjax.evaluation.areas.zones import Zones
from cdjax.evaluation.reports.pages import render
from cdjax.imagery import IGNORED, Grid, Image, Points, Valid, Window, in_metres, pixel_areas
from cdjax.imagery.origins import images_of, origin_of
from cdjax.imagery.pictures import embedded, measure_stretch, stretched, true_color
from cdjax.imagery.readers.images import open_image
from cdjax.imagery.readers.remapping import Read, remap
from cdjax.imagery.writers.vectors import write_layer
from cdjax.runtime import progress, require
from cdjax.version import __version__

_HECTARE = 10_000
_OF_A_REGION = ("no_data", "overall_accuracy")
_HEADINGS = {
    "zone": "Zone",
    "class": "Class",
    "mapped_ha": "Mapped, ha",
    "area_ha": "Area, ha",
    "area_px": "Area, px",
    "low_ha": "95%: from",
    "high_ha": "to",
    "share": "Share",
    "objects": "Objects",
    "no_data_ha": "No data, ha",
    "no_data_px": "No data, px",
}
_MAP_SIDE, _CROP_SIDE, _LEAST_CROP = 1400, 400, 48


def rows(report: dict[str, Any]) -> list[dict[str, Any]]:
    """Returns a row for each class in each zone, and then in the whole map, which has the accuracies too."""
    listed = [row for region in (*report.get("zones", []), report) for row in _rows_of(region)]
    columns = dict.fromkeys(key for row in listed for key in row)
    return [columns | row for row in listed]


def write_zones(path: Path, report: dict[str, Any], zones: Zones) -> None:
    """Writes each zone with the figures of all change, and with each class's area."""
    listed = [_cells(zone["changed"], zone) for zone in report["zones"]]
    for cells, zone in zip(listed, report["zones"], strict=True):
        cells |= {f"{row['class']}_ha": row["area_ha"] for row in _rows_of(zone) if row["value"]}
    fields = {key: np.array([row[key] for row in listed], float) for key in listed[0]}
    shapes = np.array([shapely.MultiPolygon(list(shapely.get_parts(each))) for each in zones.drawn])
    fields = {"name": np.array(zones.names, object)} | fields
    write_layer(path, "zones", shapes, fields, CRS.from_string(zones.crs), geometry_type="MultiPolygon")


def _rows_of(region: dict[str, Any]) -> list[dict[str, Any]]:
    entries = [(int(value), entry) for value, entry in region["classes"].items()]
    changed = region["changed"]
    has_total = len(entries) > 2 and changed.get("area_m2", changed.get("area_px")) is not None
    return [
        {"zone": region.get("name", "whole map"), "value": value, "class": its["name"]} | _cells(its, region)
        for value, its in entries + ([(None, changed)] if has_total else [])
    ]


def _cells(entry: dict[str, Any], region: dict[str, Any]) -> dict[str, Any]:
    cells: dict[str, Any] = {}
    for key, cell in (entry | {key: region[key] for key in region if key.startswith(_OF_A_REGION)}).items():
        if key.endswith("_m2"):
            cells |= {key: cell and round(cell, 2), key[:-2] + "ha": cell and round(cell / _HECTARE, 6)}
        elif key not in ("name", "widened_by"):
            cells[key] = cell
    return cells


def as_text(report: dict[str, Any]) -> list[list[str]]:
    """Returns the headings and rows of the table for a reader, without unchanged ground or empty columns."""
    shown = [row for row in rows(report) if row["class"] != "unchanged"]
    for row in shown:
        if row["share"] is None and row.get("no_data_m2"):  # Nothing is known there, so 0 would mislead.
            row |= {key: None for key in row if key not in ("zone", "class") and "no_data" not in key}
    keys = [key for key in _HEADINGS if any(row.get(key) is not None for row in shown)]
    keys = [key for key in keys if "no_data" not in key or any(round(row[key], 2) for row in shown)]
    return [[_HEADINGS[key] for key in keys], *([_text(key, row[key]) for key in keys] for row in shown)]


def show(report: dict[str, Any]) -> None:
    (headings, *shown), table = as_text(report), rich.table.Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="left" if heading in ("Zone", "Class") else "right")
    for row in shown:
        table.add_row(*map(rich.text.Text, row))
    rich.console.Console(width=200).print(table)
    print("\n".join(accuracy_lines(report, advises=True)))


def accuracy_lines(report: dict[str, Any], advises: bool = False) -> list[str]:
    text = render("evaluation/areas/accuracy.txt", figures=report, advises=advises)
    return [line for line in text.splitlines() if line]


def _text(key: str, cell: Any) -> str:
    if cell is None or isinstance(cell, str):
        return cell or ""
    return format(cell, ".2%" if key == "share" else ",.2f" if key.endswith("_ha") else ",.0f")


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
            read = functools.partial(image.read_mask, by_number=True)
            return self._resampled(read, self._grid, cv2.INTER_NEAREST)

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


def html_report(measured: Measurement, given: dict[str, Path]) -> str:
    """Returns the page. `given` holds the files that the user named, such as "before", by their role."""
    path, values = measured.mapped.path, measured._asdict() | {"given": given}
    images = {key: given[key] for key in ("before", "after") if key in given} or images_of(path)
    if not images:
        progress.say(f"{path} names no images that are still there. --before and --after show them.")
    values |= {"origin": origin_of(path), "signature": f"cdjax {__version__}, {datetime.date.today()}"}
    values |= {"table": as_text(measured.figures), "accuracies": accuracy_lines(measured.figures)}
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
    zones = measured.zones.holding(centre)[0]
    return {"view": view, "area": area, "value": value, "zones": zones, "dates": dates}

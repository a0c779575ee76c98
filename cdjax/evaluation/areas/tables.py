"""Lays out the report of `cdjax area` as rows, for a spreadsheet, a GIS and a reader."""

from pathlib import Path
from typing import Any

import numpy as np
import rich.console
import rich.table
import rich.text
import shapely
from rasterio import CRS

from cdjax.evaluation.areas.zones import Zones
from cdjax.evaluation.reports.pages import render
from cdjax.imagery.writers.vectors import write_layer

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

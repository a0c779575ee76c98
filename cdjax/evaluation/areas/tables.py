"""Lays out the report of `cdjax area` as rows, for a spreadsheet and for the terminal."""

from collections.abc import Iterator
from typing import Any

import rich.console
import rich.table
import rich.text

_HECTARE = 10_000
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
    """Returns a row for each class in each zone or, without zones, in the whole map."""
    return [row for region in report.get("zones", [report]) for row in _rows_of(region)]


def _rows_of(region: dict[str, Any]) -> list[dict[str, Any]]:
    def row(value: str, entry: dict[str, Any]) -> dict[str, Any]:
        cells = {"zone": region.get("name", "whole map"), "value": int(value), "class": entry["name"]}
        for key, cell in (entry | {key: region[key] for key in region if key.startswith("no_data")}).items():
            if key.endswith("_m2"):
                cells |= {key: cell and round(cell, 2), key[:-2] + "ha": cell and round(cell / _HECTARE, 6)}
            elif key != "name":
                cells[key] = cell
        return cells

    return [row(*each) for each in region["classes"].items()]


def show(report: dict[str, Any]) -> None:
    regions = (*report.get("zones", []), report)
    shown = [row for region in regions for row in _rows_of(region) if row["class"] != "unchanged"]
    for row in shown:
        if row["share"] is None:  # Nothing is known of a zone without data, so 0 would mislead.
            row |= {key: None for key in row if key not in ("zone", "class") and "no_data" not in key}
    keys = [key for key in _HEADINGS if key in shown[0]]
    keys = [key for key in keys if "no_data" not in key or any(round(row[key], 2) for row in shown)]
    table = rich.table.Table(box=None, pad_edge=False)
    for key in keys:
        table.add_column(_HEADINGS[key], justify="left" if key in ("zone", "class") else "right")
    for row in shown:
        table.add_row(*(rich.text.Text(_text(key, row[key])) for key in keys))
    rich.console.Console(width=200).print(table)
    if "overall_accuracy" in report:
        print("\n".join(_accuracy_lines(report)))
    else:
        print("These are counts of the map's pixels, and share its errors. --sample corrects them.")


def _accuracy_lines(report: dict[str, Any]) -> Iterator[str]:
    """Yields sentences on the map's accuracy, and on how to narrow the interval."""

    def percent(entry: dict[str, Any], key: str) -> str:
        return f"{entry[key]:.1%} ({entry[f'{key}_low']:.1%} to {entry[f'{key}_high']:.1%})"

    changed = report["changed"]
    overall, used = percent(report, "overall_accuracy"), report["points"]["used"]
    yield f"The map's overall accuracy is {overall}, by {used} points."
    if changed.get("users_accuracy") is not None:
        yield f"Of the mapped change, {percent(changed, 'users_accuracy')} is real."
    if changed.get("producers_accuracy") is not None:
        yield f"Of the real change, {percent(changed, 'producers_accuracy')} is mapped."
    if ground := changed.get("widened_by"):
        yield f"The interval of all change is widened most by {ground}."
    if more := changed.get("points_to_halve"):
        yield f"About {more:,} more points would halve it. Add them with --sample={more} --extend=FILE."


def _text(key: str, cell: Any) -> str:
    if cell is None or isinstance(cell, str):
        return cell or ""
    return format(cell, ".2%" if key == "share" else ",.2f" if key.endswith("_ha") else ",.0f")

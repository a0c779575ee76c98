"""The report of `cdjax area` as rows, for a spreadsheet and for the terminal."""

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
    "margin_ha": "95% margin",
    "share": "Share",
    "objects": "Objects",
}


def rows(report: dict[str, Any]) -> list[dict[str, Any]]:
    """One for each zone and class. Without zones, those of the whole map."""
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
    shown = [row for region in (*report.get("zones", []), report) for row in _rows_of(region) if row["value"]]
    keys = [key for key in _HEADINGS if key in shown[0]]
    columns = (
        rich.table.Column(_HEADINGS[key], justify="left" if key in ("zone", "class") else "right")
        for key in keys
    )
    table = rich.table.Table(*columns, box=None, pad_edge=False)
    for row in shown:
        table.add_row(*(rich.text.Text(_text(key, row[key])) for key in keys))
    rich.console.Console(width=200).print(table)
    if "overall_accuracy" in report:
        accuracy = "{overall_accuracy:.1%} +- {overall_accuracy_margin:.1%}".format(**report)
        print(f"The map's overall accuracy is {accuracy}, by {report['points']['used']} points.")
    else:
        print("These are counts of the map's pixels, and share its errors. --sample corrects them.")


def _text(key: str, cell: Any) -> str:
    if cell is None or isinstance(cell, str):
        return cell or ""
    return format(cell, ".2%" if key == "share" else ",.2f" if key.endswith("_ha") else ",.0f")

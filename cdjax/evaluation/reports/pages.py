"""Writes results as HTML pages that need no other file, and as CSV."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def render(template: str, **values: Any) -> str:
    """Fills in a template, named by its path in the package. It may include those in templates/ here."""
    here = Path(__file__).parent
    loader = jinja2.FileSystemLoader([here.parents[1], here / "templates"])
    escaping = jinja2.select_autoescape(disabled_extensions=["txt"], default=True)
    return jinja2.Environment(loader=loader, autoescape=escaping).get_template(template).render(values)


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Writes the rows. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        csv.writer(file).writerows([rows[0], *(map(as_text, row.values()) for row in rows)])

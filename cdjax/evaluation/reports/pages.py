"""Renders HTML pages that need no other file."""

from pathlib import Path
from typing import Any

import jinja2


def render(template: str, **values: Any) -> str:
    """Fills in a template, named by its path in the package. It may include those in templates/ here."""
    here = Path(__file__).parent
    loader = jinja2.FileSystemLoader([here.parents[1], here / "templates"])
    escaping = jinja2.select_autoescape(disabled_extensions=["txt"], default=True)
    return jinja2.Environment(loader=loader, autoescape=escaping).get_template(template).render(values)

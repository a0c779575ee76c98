"""HTML pages that need no other file."""

from typing import Any

import jinja2


def render(template: str, **values: Any) -> str:
    templates = jinja2.Environment(loader=jinja2.PackageLoader("cdjax.evaluation.reports"), autoescape=True)
    return templates.get_template(template).render(values)

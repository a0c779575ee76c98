"""HTML pages that need no other file."""

import base64
import io
from typing import Any

import jinja2


def render(template: str, **values: Any) -> str:
    templates = jinja2.Environment(loader=jinja2.PackageLoader("cdjax.reports"), autoescape=True)
    return templates.get_template(template).render(values)


def data_uri(encoded: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"

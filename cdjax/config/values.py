"""Parses the values of config keys, from the command line or from Python."""

import ast
import dataclasses
import numbers
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cdjax.data.settings import SourceSettings
from cdjax.runtime.errors import UserError, unknown

_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_NUMBERS: dict[type, type] = {int: numbers.Integral, float: numbers.Real}
_KINDS = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    tuple: "values with commas",
}


def parse(key: str, value: Any, kind: type, optional: bool) -> Any:
    """Returns the value as that type, parsing it if it is a string."""
    if optional and value in (None, "None", "none", ""):
        return None
    try:
        if kind is tuple:
            return tuple(ast.literal_eval(f"[{value.strip('()[]')}]") if isinstance(value, str) else value)
        if isinstance(value, str | Path):
            return _BOOLEANS[str(value).lower()] if kind is bool else kind(str(value))
        if isinstance(value, _NUMBERS.get(kind, kind)):
            return kind(value)
    except (ValueError, KeyError, SyntaxError, TypeError):
        pass
    raise UserError(f"{key} takes {_KINDS[kind]}, not {value!r}.")


def source_values(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Parses overrides into fields of `SourceSettings`, for commands that read data without a config."""
    fields = {
        f"data.{field.name}": field for field in dataclasses.fields(SourceSettings) if field.name != "root"
    }
    values = {}
    for key, value in overrides.items():
        if key not in fields:
            raise unknown("config key for this command", key, fields)
        kind, *optional = typing.get_args(fields[key].type) or (fields[key].type,)
        values[fields[key].name] = parse(key, value, kind, bool(optional))
    return values

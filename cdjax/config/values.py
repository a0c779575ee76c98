"""A key's value, from the command line or from Python."""

import numbers
from pathlib import Path
from typing import Any

from cdjax.errors import UserError

_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_NUMBERS: dict[type, type] = {int: numbers.Integral, float: numbers.Real}
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def parse(key: str, value: Any, kind: type, optional: bool) -> Any:
    """A string is parsed as that kind."""
    if optional and value in (None, "None", "none", ""):
        return None
    try:
        if isinstance(value, str | Path):
            return _BOOLEANS[str(value).lower()] if kind is bool else kind(str(value))
        if isinstance(value, _NUMBERS.get(kind, kind)):
            return kind(value)
    except (ValueError, KeyError):
        pass
    raise UserError(f"{key} takes {_KINDS[kind]}, not {value!r}.")

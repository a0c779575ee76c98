"""Turns a Python caller's options, which may be NumPy's or JAX's, into what the flags would give."""

from collections.abc import Mapping, Sequence
from typing import Any

from cdjax.runtime.errors import require


def plain(value: Any) -> Any:
    """Returns arrays as lists and their scalars as Python's, also within lists and dicts."""
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def whole(name: str, value: Any) -> Any:
    """Returns the option as an `int`, or None if it was not given."""
    value = plain(value)
    require(value is None or _is_whole(value), f"{name} is {value!r}. Give a whole number.")
    return None if value is None else int(value)


def band_numbers(bands: Any) -> tuple[int, ...]:
    bands = () if bands is None else plain(bands)
    require(
        isinstance(bands, Sequence) and all(map(_is_whole, bands)),
        f"bands is {bands!r}. Give a list of numbers counted from 1, such as [4, 3, 2].",
    )
    return tuple(map(int, bands))


def _is_whole(value: Any) -> bool:
    return type(value) is int or (type(value) is float and value.is_integer())

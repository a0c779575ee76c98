"""Finds a config file, runs it, and parses and applies overrides."""

import ast
import dataclasses
import functools
import hashlib
import numbers
import runpy
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from cdjax.config.schema import chosen_values, default_config, dotted, is_optional
from cdjax.data import SourceSettings
from cdjax.runtime import UserError, require, unknown, user_path

_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_NUMBERS: dict[type, type] = {int: numbers.Integral, float: numbers.Real}
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", tuple: "values with commas"}


class Origin(NamedTuple):
    """An origin says what a config was when it was loaded, so that the user's changes can be told from it."""

    name: str
    sha256: str
    """This is the digest of a user's file. It is empty for a shipped config, which a release may change."""
    values: dict[str, Any]
    overridden: set[str]


def origin_of(config: ConfigDict) -> Origin:
    """Returns where a config came from. One that was not loaded counts as the defaults, edited."""
    return vars(config).get("_origin") or Origin("", "", dotted(default_config().to_dict()), set())


def shipped(folder: str, pattern: str) -> dict[str, Path]:
    """Returns shipped files by their bare names. A wheel has them in the package, a checkout beside it."""
    package = Path(__file__).parents[1]
    home = package if (package / folder).is_dir() else package.parent
    return {path.stem: path for path in sorted((home / folder).glob(pattern))}


def shipped_configs() -> dict[str, Path]:
    return shipped("configs", "*.py")


def read_config(name_or_path: str) -> ConfigDict:
    """Runs a file's `get_config()`. A bare name means one of the shipped configs."""
    path, known = user_path(name_or_path), shipped_configs()
    if path.suffix != ".py":
        if name_or_path not in known:
            raise unknown("config", name_or_path, known)
        path = known[name_or_path]
    require(path.is_file(), f"There is no config file {path}. These ship by name: {', '.join(known)}.")
    try:
        config = runpy.run_path(str(path))["get_config"]()
    except (AttributeError, KeyError, TypeError, SyntaxError, NameError, ImportError) as error:
        raise UserError(f"{path} has no working get_config(): {' '.join(str(error).split())}") from error
    require(isinstance(config, ConfigDict), f"get_config() in {path} must return the config.")
    is_shipped = path.stem in known and path.samefile(known[path.stem])
    name = path.stem if is_shipped else path.name
    sha256 = "" if is_shipped else hashlib.sha256(path.read_bytes()).hexdigest()
    # Set as an attribute, it would become a key.
    vars(config)["_origin"] = Origin(name, sha256, dotted(config.to_dict()), set())
    return config.lock()


def override(config: ConfigDict, overrides: Mapping[str, Any]) -> None:
    """Sets dotted keys. A string is parsed as the key's type, as on the command line."""
    keys = dotted(config.to_dict())
    for key, value in overrides.items():
        if key not in keys:
            raise unknown("config key", key, keys)
        *path, leaf = key.split(".")
        section = functools.reduce(getattr, path, config)
        section[leaf] = parse(key, value, section.get_type(leaf), is_optional(key))
    origin_of(config).overridden.update(overrides)

    in_use = dotted(chosen_values(config))
    for key in overrides:
        if key not in in_use:
            family, member, *_ = key.split(".")
            cause = f"{key} would have no effect, since {family}.name is '{config[family].name}'."
            raise UserError(f"{cause} Set {family}.name={member} too.")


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
    raise UserError(f"{key} takes {_KINDS.get(kind, 'text')}, not {value!r}.")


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

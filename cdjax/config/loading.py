"""Finds a config file, runs it, and applies overrides."""

import functools
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict

from cdjax.config.schema import chosen_values, is_optional
from cdjax.config.values import parse
from cdjax.runtime import progress
from cdjax.runtime.errors import UserError, require, unknown


def shipped(folder: str, pattern: str) -> dict[str, Path]:
    """Files by their bare names. A wheel has them within the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    home = package if (package / folder).is_dir() else package.parent
    return {path.stem: path for path in sorted((home / folder).glob(pattern))}


def shipped_configs() -> dict[str, Path]:
    return shipped("configs", "*.py")


def read_config(name_or_path: str) -> ConfigDict:
    """Runs a file's `get_config()`. A bare name means one of the shipped configs."""
    path = Path(name_or_path)
    if path.suffix != ".py":
        if name_or_path not in shipped_configs():
            raise unknown("config", name_or_path, shipped_configs())
        path = shipped_configs()[name_or_path]
    require(
        path.is_file(), f"There is no config file {path}. These ship by name: {', '.join(shipped_configs())}."
    )
    try:
        config = runpy.run_path(str(path))["get_config"]()
    except (AttributeError, KeyError, TypeError, SyntaxError, NameError, ImportError) as error:
        raise UserError(f"{path} has no working get_config(): {' '.join(str(error).split())}") from error
    require(isinstance(config, ConfigDict), f"get_config() in {path} must return the config.")
    return config.lock()


def override(config: ConfigDict, overrides: Mapping[str, Any]) -> None:
    """Sets dotted keys. A string is parsed as the key's type, as on the command line."""
    keys = traverse_util.flatten_dict(config.to_dict(), sep=".")
    for key, value in overrides.items():
        if key not in keys:
            raise unknown("config key", key, keys)
        *path, leaf = key.split(".")
        section = functools.reduce(getattr, path, config)
        kind = section.get_type(leaf)
        section[leaf] = parse(key, value, kind, is_optional(key))

    _follow_share_matching(config, overrides)
    in_use = traverse_util.flatten_dict(chosen_values(config), sep=".")
    for key in overrides:
        family = key.partition(".")[0]
        if key not in in_use:
            raise UserError(f"{key} would have no effect, since {family}.name is '{config[family].name}'.")


def _follow_share_matching(config: ConfigDict, overrides: Mapping[str, Any]) -> None:
    """It used to be `quick`'s method, so commands set its options without naming it."""
    is_meant = "method.name" not in overrides and any(
        key.startswith("method.share_matching.") for key in overrides
    )
    if is_meant and config.method.name == "self_training":
        config.method.name = "share_matching"
        progress.say("Training with share_matching instead of self_training, since its options are set.")

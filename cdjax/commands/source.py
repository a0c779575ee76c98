"""The flags of commands that read a data folder without a config."""

import argparse
import dataclasses
import typing
from typing import TYPE_CHECKING, Any

from cdjax.errors import unknown

if TYPE_CHECKING:
    from cdjax.data.settings import SourceSettings


def accept_source_keys(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--align", action="store_true", help="the same as --config.data.align=true")
    parser.set_defaults(overrides={})
    parser.epilog = "The keys that say how to read the data are as in training: --config.data.bands=4,3,2."


def add_source_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("root", metavar="DIR", help="a data folder or a CSV manifest")
    accept_source_keys(parser)


def source_settings(flags: argparse.Namespace) -> "SourceSettings":
    from cdjax.data.settings import SourceSettings

    return SourceSettings(flags.root, **source_keys(flags))


def source_keys(flags: argparse.Namespace) -> dict[str, Any]:
    """The fields of `SourceSettings` that the flags set."""
    from cdjax.config.values import parse
    from cdjax.data.settings import SourceSettings

    fields = {
        f"data.{field.name}": field for field in dataclasses.fields(SourceSettings) if field.name != "root"
    }
    keys = {"align": True} if flags.align else {}
    for key, text in flags.overrides.items():
        if key not in fields:
            raise unknown("config key for this command", key, fields)
        kind, *optional = typing.get_args(fields[key].type) or (fields[key].type,)
        keys[fields[key].name] = parse(key, text, kind, bool(optional))
    return keys

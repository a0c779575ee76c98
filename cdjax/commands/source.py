"""The flags of commands that read a data folder without a config."""

import argparse
import dataclasses
from typing import TYPE_CHECKING

from cdjax.errors import unknown

if TYPE_CHECKING:
    from cdjax.data.settings import SourceSettings


def accept_source_keys(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(overrides={})
    parser.epilog = "The keys that say how to read the data are as in training: --config.data.bands=4,3,2."


def add_source_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("root", metavar="DIR", help="a data folder or a CSV manifest")
    accept_source_keys(parser)


def source_settings(flags: argparse.Namespace) -> "SourceSettings":
    from cdjax.data.settings import SourceSettings

    fields = {
        f"data.{field.name}": field.name
        for field in dataclasses.fields(SourceSettings)
        if field.name != "root"
    }
    for key in flags.overrides.keys() - fields.keys():
        raise unknown("config key for this command", key, fields)
    return SourceSettings(flags.root, **{fields[key]: value for key, value in flags.overrides.items()})

"""The flags of commands that read a data folder without a config."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cdjax.data.settings import SourceSettings


def accept_source_keys(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--align", action=argparse.BooleanOptionalAction, help="default: remove only a clear shift"
    )
    parser.add_argument("--aoi", metavar="FILE", help="the same as --config.data.aoi=FILE")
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
    from cdjax.config.values import source_values

    short = {
        f"data.{name}": value for name in ("align", "aoi") if (value := getattr(flags, name)) is not None
    }
    return source_values(flags.overrides | short)

"""Defines the flags that several commands share."""

import argparse
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from cdjax.runtime import require

if TYPE_CHECKING:
    from cdjax.data.settings import SourceSettings


def numbers(kind: type, container: type = list) -> Callable[[str], Sequence]:
    def comma_separated(text: str) -> Sequence:
        return container(map(kind, text.split(",")))

    return comma_separated


def add_config_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, help="a config file, or a shipped config such as quick")
    parser.set_defaults(overrides={})
    parser.epilog = "Set any key of the config with --config.KEY=VALUE, as in --config.data.root=DIR."


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    threshold = "change is where P(change) is higher; default: the model's"
    add("--threshold", metavar="P", type=float, help=threshold)
    add("--bands", metavar="4,3,2", type=numbers(int), help="the bands to use, counted from 1")
    add("--scale", metavar="FACTOR", type=float, help="multiply the pixels' values")
    precision = "the network's number type; auto takes the faster one; default: float32"
    add("--precision", choices=("float32", "bfloat16", "float64", "auto"), default="float32", help=precision)
    add("--flips", action="store_true", help="average over the four mirror images")
    scales = "average the logits of the images at these scales"
    add("--test-scales", metavar="1,1.25", type=numbers(float, tuple), default=(1.0,), help=scales)


def add_worker_flags(parser: argparse.ArgumentParser, title: str) -> None:
    either = parser.add_argument_group(title).add_mutually_exclusive_group()
    either.add_argument("--workers", metavar="N", type=int, help="processes on this machine")
    either.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster that sees the same files")


def workers_of(flags: argparse.Namespace) -> Any:
    """Returns the `Workers` that the flags ask for, or None."""
    if flags.workers is None and flags.scheduler is None:
        return None
    require(find_spec("distributed"), "That needs Dask. Install the extra: cdjax[cluster].")
    from cdjax.runtime.workers import Workers

    return Workers(flags.workers, flags.scheduler)


def add_value_flags(parser: argparse.ArgumentParser) -> None:
    for name, meaning in {"--change-values": "change", "--ignore-values": "nodata"}.items():
        text = f"the values that mean {meaning}, in another tool's map"
        parser.add_argument(name, metavar="V,V", type=numbers(int, tuple), default=(), help=text)


def add_overwrite_flag(parser: argparse.ArgumentParser) -> None:
    text = "also replace outputs that were edited, or are not cdjax's"
    parser.add_argument("--overwrite", action="store_true", help=text)


def add_size_flag(parser: argparse.ArgumentParser) -> None:
    text = "the width of what you seek (pixels, without a pixel size); default: a building's"
    parser.add_argument("--size", metavar="METRES", type=float, help=text)


def add_page_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--question", metavar="TEXT", help='what the page asks, such as "A new building?"')
    parser.add_argument("--port", type=int, default=0, help="the port on 127.0.0.1; default: any free one")
    parser.add_argument("--no-browser", action="store_true", help="only print the page's address")


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Adds the flags and keys that say how to read a data folder, for a command without a config."""
    add = parser.add_argument
    add("--align", action=argparse.BooleanOptionalAction, help="default: remove only a clear shift")
    add("--aoi", metavar="FILE", help="the same as --config.data.aoi=FILE")
    parser.set_defaults(overrides={})
    parser.epilog = "The keys that say how to read the data are as in training: --config.data.bands=4,3,2."


def add_source_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("root", metavar="DIR", help="a data folder or a CSV manifest")
    add_reading_flags(parser)


def source_settings(flags: argparse.Namespace) -> "SourceSettings":
    from cdjax.data.settings import SourceSettings

    return SourceSettings(flags.root, **source_keys(flags))


def source_keys(flags: argparse.Namespace) -> dict[str, Any]:
    """Returns the fields of `SourceSettings` that the flags set."""
    from cdjax.config.loading import source_values

    short = {f"data.{name}": getattr(flags, name) for name in ("align", "aoi")}
    return source_values(flags.overrides | {key: value for key, value in short.items() if value is not None})

"""Spells the options that a message names as the running command takes them."""

import argparse
import dataclasses
import functools

from cdjax.cli.commands import COMMANDS

_KEY, _DATA_KEY = "--config.", "--config.data."


def spelling(command: str, flag: str, value: str) -> str:
    """Returns an option as that command takes it: as a flag or as a config key.

    An option that it lacks altogether is named with a command that has it.
    """
    if not (owners := [name for name in ("predict", "train", *COMMANDS) if _takes(name, flag)]):
        return flag + value
    for its_flag, its_value in ((flag, value), _twin(flag, value)):
        if _takes(command, its_flag):
            return its_flag + its_value
    return f"`cdjax {owners[0]} {flag}{value}`"


def _twin(flag: str, value: str) -> tuple[str, str]:
    """Turns `--no-align` into `--config.data.align=false`, and back."""
    if flag.startswith(_DATA_KEY):
        name = flag.removeprefix(_DATA_KEY).replace("_", "-")
        return {"=true": (f"--{name}", ""), "=false": (f"--no-{name}", "")}.get(value, (f"--{name}", value))
    name = flag.removeprefix("--").removeprefix("no-").replace("-", "_")
    if name not in _source_keys():
        return flag, value
    if "bool" in str(_source_keys()[name]):
        value = "=false" if flag.startswith("--no-") else "=true"
    return _DATA_KEY + name, value


def _takes(command: str, flag: str) -> bool:
    parser = _parser(command)
    flags = parser._option_string_actions
    if not flag.startswith(_KEY) or parser.get_default("overrides") is None or command == "predict":
        return flag in flags  # The keys of `predict` apply to --answers alone.
    return "--config" in flags or command == "sweep" or flag.removeprefix(_DATA_KEY) in _source_keys()


@functools.cache
def _parser(command: str) -> argparse.ArgumentParser:
    COMMANDS[command].add_flags(parser := argparse.ArgumentParser())
    return parser


@functools.cache
def _source_keys() -> dict[str, object]:
    from cdjax.data.settings import SourceSettings

    return {field.name: field.type for field in dataclasses.fields(SourceSettings) if field.name != "root"}

"""Runs the command line, `cdjax COMMAND ...`. With flags and no command, it trains."""

import argparse
import functools
import importlib.util
import io
import os
import sys
from collections.abc import Sequence

from cdjax.cli.commands import COMMANDS
from cdjax.cli.commands.wording import spelling
from cdjax.runtime import signals, user_path
from cdjax.runtime.allocator import keep_freed_memory, restart_with_huge_pages
from cdjax.runtime.errors import Interrupted, UserError, keep_verbatim, on_command_line
from cdjax.version import __version__

_OVERRIDE = "--config."


def main(arguments: Sequence[str]) -> int:
    """Runs a command and returns its exit status."""
    flags = parse(arguments)
    keep_verbatim(vars(flags))
    with on_command_line(functools.partial(spelling, flags.command)):
        return _run(flags)


def _run(flags: argparse.Namespace) -> int:
    from cdjax.runtime import progress

    try:
        with signals.raising():
            status = COMMANDS[flags.command].run(flags) or 0
            print(end="", flush=True)
        return status
    except BrokenPipeError:  # As under `| head`.
        progress.discard(sys.stdout)
        return 141  # As a shell reports SIGPIPE, for which Windows has no name.
    except UserError as error:
        message, status = str(error), 1
    except Interrupted as stop:
        message, status = str(stop), 128 + stop.signal_number
    except OSError as error:
        cause = f"Cannot use {error.filename or 'the output'}: {error.strerror or error}."
        message, status = f"{cause} Check its name, its permissions and the free space.", 1
        try:
            sys.stdout.flush()
        except OSError:
            progress.discard(sys.stdout)
    except UnicodeEncodeError as error:
        message, status = f"The name {error.object!a} is not in UTF-8. Rename it.", 1
    except KeyboardInterrupt:
        message, status = "interrupted.", 130
    progress.say_on_any_host(f"cdjax: {message}")
    return status


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    if arguments and arguments[0].startswith(("--config", "--workdir", "--coordinator", "--host")):
        arguments = ["train", *arguments]
    parser = _parser()
    overrides, others = _overrides(parser, arguments)
    flags, rest = parser.parse_known_args(others)
    if "overrides" in flags:
        flags.overrides = overrides
    else:
        rest += [_OVERRIDE + key for key in overrides]
    if flags.command == "train" and not (flags.root or flags.config or "data.root" in overrides):
        parser.error("train needs a data folder, as in `cdjax train DIR`, or --config")
    if rest:
        parser.error(f"unrecognized argument: {rest[0]}")
    for name, value in vars(flags).items():
        if str(value).startswith("~"):  # A shell leaves the ~ of --out=~/x as it is.
            setattr(flags, name, type(value)(user_path(value)))
    return flags


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "cdjax", description="Finds what changed between two aerial or satellite images."
    )
    parser.add_argument("--version", action="version", version=f"cdjax {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        command.add_flags(
            commands.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
        )
    return parser


def _overrides(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """Takes out `--config.KEY=VALUE` and `--config.KEY VALUE`, whose keys argparse cannot know."""
    overrides, others, words = {}, [], iter(arguments)
    for word in words:
        if word.startswith(_OVERRIDE):
            key, equals, value = word.removeprefix(_OVERRIDE).partition("=")
            if not equals and (value := next(words, "--")).startswith("--"):
                parser.error(f"{word} needs a value, as in {word}=VALUE")
            overrides[key] = value
        else:
            others.append(word)
    return overrides, others


def xla_log_level() -> str:
    """Returns "2", which shows XLA's errors, where JAX has a GPU's plug-in, and else "3", which hides them.

    Only that log says why cuDNN did not load. Elsewhere, the errors that matter reach us as exceptions.
    """
    return "2" if importlib.util.find_spec("jax_plugins") else "3"


def run() -> None:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", xla_log_level())
    restart_with_huge_pages("cdjax", "cdjax.main")
    if parse(sys.argv[1:]).command in ("train", "sweep"):
        from cdjax.runtime import devices  # Only now, since importing JAX takes a second.

        devices.dispatch_from_caller()
        keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For file names in another encoding.
    sys.exit(main(sys.argv[1:]))


if __name__ == "__main__":
    run()

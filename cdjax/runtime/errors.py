"""Defines what cdjax tells users: findings about an input, and errors that need no traceback.

A message names an option by its flag, such as `--nodata=0`. `worded` respells that for a command or Python.
"""

import contextlib
import difflib
import functools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_BEFORE_ADVICE = re.compile(
    r"(?<=\.) (?=(Add|Answer|Ask|Assign|Check|Choose|Close|Convert|Copy|Delete|Did|Download|Draw|End|Export"
    r"|Fill|Georeference|Get|Give|If|Install|Keep|Label|Leave|Lower|Make|Mend|Move|Multiply|Name|Prepare|Put"
    r"|Raise|Remove|Rename|Replace|Restore|Run|Save|Say|Set|Swap|Train|Try|Unpack|Upgrade|Use|Wait)\b)"
)
"""This finds where a message's remedy begins. A full stop alone cannot, as in St. Louis."""

Spelling = Callable[[str, str], str]
"""A spelling gives the reader's words for a flag and its `=VALUE`, which may be empty."""

_OPTION = re.compile(
    r"`[^`]*`|(?<![^\s(])(?P<flag>--[a-z][\w-]*(?:\.[\w.]*\w)?)(?![\w/-]|\.\w)"
    r"(?P<value>='[^']*'|=\S*[^\s.,;)])?(?P<key> or data\.\w+(?:=\S*[^\s.,;)])?)?"
)
_ARGUMENTS = re.compile(
    "--(no-)?(accept|after-offset|after-scale|align|aoi|bands|bbox|before-offset|before-scale|count|dinov2|flips"
    "|keep-clouds|keep-collars|min-area|model|nodata|out|overlap|overwrite|polygons|precision|preview|probability"
    "|regularize|resample|scale|seed|simplify|split|test-scales|threshold|tile-size|workdir)"
)
"""These flags are also arguments in Python."""

_spelling: Spelling | None = None
_users_words: set[str] = set()
"""These parts of users' paths and text look like a flag or the end of a sentence."""


class Finding(NamedTuple):
    code: str
    cause: str
    remedy: str = ""
    file: str = ""
    severity: str = "note"
    """This is "note", "warning" or "error"."""

    def __str__(self) -> str:
        return worded(f"{self.cause} {self.remedy}" if self.remedy else self.cause)

    def record(self) -> dict[str, str]:
        """Returns the fields for JSON, worded as the text is."""
        return self._replace(cause=worded(self.cause), remedy=worded(self.remedy))._asdict()


def warning(code: str, cause: str, remedy: str = "", file: object = "") -> Finding:
    return Finding(code, cause, remedy, str(file), "warning")


class UserError(Exception):
    """This is a fault that the user can mend. It names the file or key, the cause and the remedy."""

    def __init__(self, message: str = "", code: str = "refused", file: object = "") -> None:
        super().__init__(message)
        text = str(message)
        ends = (match.start() for match in _BEFORE_ADVICE.finditer(text))
        end = next((each for each in ends if not _is_users(text, each)), len(text))
        self.finding = Finding(code, text[:end], text[end + 1 :], str(file), "error")

    def __str__(self) -> str:
        return str(self.finding)


class Interrupted(KeyboardInterrupt):
    """A signal stopped the work. Training has then saved a checkpoint."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def require(condition: object, message: str) -> None:
    if not condition:
        raise UserError(message)


def or_raise(result: T | UserError) -> T:
    if isinstance(result, UserError):
        raise result
    return result


def unknown(kind: str, name: str, known: Iterable[str]) -> UserError:
    """Returns the error for a name that is not among `known`, with the nearest one or else all of them."""
    choices = sorted(known)
    near = difflib.get_close_matches(name, choices, n=1)
    remedy = f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(choices)}."
    return UserError(f"Unknown {kind} '{name}'. {remedy}")


def name_some(names: Sequence[str], most: int = 5) -> str:
    """Lists the first few names, and says how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def first_line(error: Exception) -> str:
    """Returns what a library's error says, to be quoted within a sentence."""
    return str(error).partition("\n")[0].rstrip(". ")


@contextlib.contextmanager
def on_command_line(spelling: Spelling | None = None) -> Iterator[None]:
    """Words messages with that spelling. Without one, it keeps the current one, or changes nothing."""
    global _spelling
    was, _spelling = _spelling, spelling or _spelling or _unchanged
    try:
        yield
    finally:
        _spelling = was


def worded(text: str) -> str:
    """Respells the options that the text names. Users' words, and commands in backticks, stay as they are."""

    def respelt(match: re.Match) -> str:
        flag, value, key = match.groups("")
        if not flag or _is_users(text, match.start()):
            return match[0]
        if not _spelling:
            return _in_python(flag, value) + key
        is_same_option = f"data.{flag[2:].removeprefix('no-').replace('-', '_')}" in key
        return _spelling(flag, value) + ("" if is_same_option else key)

    return text if _spelling is _unchanged else _OPTION.sub(respelt, text)


def _unchanged(flag: str, value: str) -> str:
    return flag + value


def _in_python(flag: str, value: str) -> str:
    if flag.startswith("--config."):
        return flag.removeprefix("--config.") + value
    if not (match := _ARGUMENTS.fullmatch(flag)):
        return flag + value
    if re.fullmatch(r"=\d+(,\d+)+", value):
        value = f"=[{value[1:]}]"
    return match[2].replace("-", "_") + ("=False" if match[1] else value)


def keep_verbatim(given: object) -> None:
    """Notes the paths and text that a user gave, so that no message takes them for its own words."""
    if isinstance(given, str | os.PathLike):
        _users_words.update(part for part in os.fsdecode(given).split("/") if re.search(r" --|^--|\. ", part))
    elif isinstance(given, Mapping | list | tuple):
        for each in given.values() if isinstance(given, Mapping) else given:
            keep_verbatim(each)


def quoting_arguments(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a public function's arguments come through its messages verbatim."""

    @functools.wraps(function)
    def quoting(*arguments: P.args, **named: P.kwargs) -> T:
        keep_verbatim([arguments, named])
        return function(*arguments, **named)

    return quoting


def _is_users(text: str, index: int) -> bool:
    """Tells whether that character of a message lies in what a user gave."""
    return any(word in text[max(index + 1 - len(word), 0) : index + len(word)] for word in [*_users_words])

"""Defines the errors that reach the user as a line rather than as a traceback."""

import difflib
import re
from collections.abc import Iterable, Sequence
from typing import TypeVar

from cdjax.runtime.findings import Finding, is_users

T = TypeVar("T")

_BEFORE_ADVICE = re.compile(
    r"(?<=\.) (?=(Add|Answer|Ask|Assign|Check|Choose|Close|Convert|Copy|Delete|Did|Download|Draw|End|Export"
    r"|Fill|Georeference|Get|Give|If|Install|Keep|Label|Leave|Lower|Make|Mend|Move|Multiply|Name|Prepare|Put"
    r"|Raise|Remove|Rename|Replace|Restore|Run|Save|Say|Set|Swap|Train|Try|Unpack|Upgrade|Use|Wait)\b)"
)
"""This finds where a message's remedy begins. A full stop alone cannot, as in St. Louis."""


class UserError(Exception):
    """This is a fault that the user can mend. It names the file or key, the cause and the remedy."""

    def __init__(self, message: str = "", code: str = "refused", file: object = "") -> None:
        super().__init__(message)
        text = str(message)
        ends = (match.start() for match in _BEFORE_ADVICE.finditer(text))
        end = next((each for each in ends if not is_users(text, each)), len(text))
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

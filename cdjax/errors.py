"""The errors that reach the user as a line rather than as a traceback."""

import difflib
from collections.abc import Iterable, Sequence
from typing import TypeVar

from cdjax.findings import Finding

T = TypeVar("T")


class UserError(Exception):
    """Something that the user can mend. The message names the file or key, the cause and the remedy."""

    def __init__(self, message: str = "", code: str = "refused", file: object = "") -> None:
        super().__init__(message)
        cause, stop, remedy = str(message).partition(". ")
        self.finding = Finding(code, cause + stop.strip(), remedy, str(file), "error")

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
    """The error for a name that is not among `known`, with the nearest one or else all of them."""
    choices = sorted(known)
    near = difflib.get_close_matches(name, choices, n=1)
    remedy = f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(choices)}."
    return UserError(f"Unknown {kind} '{name}'. {remedy}")


def name_some(names: Sequence[str], most: int = 5) -> str:
    """The first few, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def first_line(error: Exception) -> str:
    """What a library's error says, to be quoted within a sentence."""
    return str(error).partition("\n")[0].rstrip(". ")

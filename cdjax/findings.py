"""What cdjax has to say of an input, and its wording for the command line and for Python."""

import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

_COMMAND_OR_FLAG = re.compile(
    r"`[^`]*`|(?<!\S)--(config\.)?([a-z][\w-]*(?(1)[\w.]*\w))(?!\.?\w)(=\d+(?:,\d+)+)?"
)
_on_command_line = False


class Finding(NamedTuple):
    """Its text names an option by its flag. `worded` makes that an argument for a Python caller."""

    code: str
    cause: str
    remedy: str = ""
    file: str = ""
    severity: str = "note"
    """Or "warning", or "error"."""

    def __str__(self) -> str:
        return worded(f"{self.cause} {self.remedy}".strip())


def warning(code: str, cause: str, remedy: str = "", file: object = "") -> Finding:
    return Finding(code, cause, remedy, str(file), "warning")


@contextlib.contextmanager
def on_command_line() -> Iterator[None]:
    global _on_command_line
    was, _on_command_line = _on_command_line, True
    try:
        yield
    finally:
        _on_command_line = was


def worded(text: str) -> str:
    """In Python, `--tile-size` is `tile_size` and `--config.data.bands` is `data.bands`. Commands stay."""

    def argument(match: re.Match) -> str:
        is_key, name, numbers = match.groups("")
        listed = f"=[{numbers[1:]}]" if numbers and not is_key else numbers
        return name.replace("-", "_") + listed if name else match[0]

    return text if _on_command_line else _COMMAND_OR_FLAG.sub(argument, text)

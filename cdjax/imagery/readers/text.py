"""Reads lists, tables and XML as people, Windows and spreadsheets save them, and matches words in names."""

import csv
import re
import unicodedata
from pathlib import Path
from xml.etree import ElementTree

import charset_normalizer

from cdjax.runtime import UserError, require

# Left to choose among all encodings, the library garbles short lists.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "gb18030", "cp1252"]
_SEPARATORS = ",;\t|"


def encoding_of(data: bytes) -> str | None:
    """Returns the encoding that text is likely in, or None if it is no text."""
    text = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1).best()
    return None if text is None else text.encoding


def read_lines(path: Path) -> list[str]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check its path.") from None
    require(encoding := encoding_of(data), f"{path} is not text. Save it as UTF-8.")
    return composed(data.decode(encoding or "")).replace("\ufeff", "").rstrip("\0\x1a").splitlines()


def if_garbled(text: str) -> str:
    """Returns a hint to end a message with, if the name in it may have been read in a wrong code page."""
    return "" if text.isascii() else " If that name looks garbled, take the file and save it as UTF-8."


def parse_xml(path: Path) -> ElementTree.Element:
    text = "\n".join(read_lines(path)).strip()
    try:
        if "<!DOCTYPE" in text.upper():  # Its entities could hide anything.
            raise ElementTree.ParseError("it has a DOCTYPE")
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise UserError(f"{path} is damaged ({error}). Make or download it again.") from None


def composed(text: str) -> str:
    """Joins accents with their letters (NFC), since macOS stores them apart and other systems do not."""
    return unicodedata.normalize("NFC", text)


def tables(lines: list[str]) -> list[list[list[str]]]:
    """Returns the lines as rows of trimmed cells, once for each separator that the file might use."""
    readers = (csv.reader(lines, delimiter=separator, skipinitialspace=True) for separator in _SEPARATORS)
    return [[[cell.strip() for cell in row] for row in reader] for reader in readers]


def word(pattern: str) -> re.Pattern:
    """Compiles a pattern that matches whole words, in any case. An underscore ends a word too."""
    return re.compile(rf"(?<![^\W_])(?:{pattern})(?![^\W_])", re.IGNORECASE)

"""Lists and tables as people, Windows and spreadsheets save them."""

import codecs
import csv
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar
from xml.etree import ElementTree

from cdjax.errors import UserError

T = TypeVar("T")

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNMARKED = (
    "utf-8",
    "gb18030",
    "cp1252",
    "cp932",
    "cp950",
    "cp949",
    "cp1251",
    "cp1250",
    "mac_roman",
    "cp850",
)
_SEPARATORS = ",;\t|"


def parse_text(path: Path, parse: Callable[[list[str]], T]) -> T:
    """`parse` of the file's lines, in the first encoding in which it succeeds.

    Nothing is guessed: `parse` fails on a name that is not on disk, and so on a wrong code page.
    """
    try:
        content = path.read_bytes()
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check its path.") from None
    encodings = [name for mark, name in _MARKS.items() if content.startswith(mark)][:1]
    if not encodings and b"\0" in content.rstrip(b"\0"):
        encodings = ["utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"]
    failures = []
    for encoding in encodings or _UNMARKED:
        try:
            text = content.decode(encoding).replace("\ufeff", "").rstrip("\0\x1a")
            return parse(composed(text).splitlines())
        except UnicodeDecodeError:
            continue
        except UserError as failure:
            failures.append(failure)
    raise failures[0] if failures else UserError(f"{path} is not text. Save it as UTF-8.")


def parse_xml(path: Path) -> ElementTree.Element:
    def parse(lines: list[str]) -> ElementTree.Element:
        text = "\n".join(lines).strip()
        try:
            if "<!DOCTYPE" in text.upper():  # Its entities could hide anything.
                raise ElementTree.ParseError("it has a DOCTYPE")
            return ElementTree.fromstring(text)
        except ElementTree.ParseError as error:
            raise UserError(f"{path} is damaged ({error}). Make or download it again.") from None

    return parse_text(path, parse)


def composed(text: str) -> str:
    """macOS stores an accent apart from its letter, and other systems do not."""
    return unicodedata.normalize("NFC", text)


def tables(lines: list[str]) -> list[list[list[str]]]:
    """The lines as rows of trimmed cells, once for each separator that the file might use."""
    return [
        [
            [cell.strip() for cell in row]
            for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)
        ]
        for separator in _SEPARATORS
    ]

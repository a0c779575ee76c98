"""Parses the classes of change that `data.classes` names. A label numbers them from 1, in that order."""

import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cdjax.runtime import require, unknown

NUMBER_OR_COLOR = re.compile(r"[-+]?\d+(\.\d*)?|#[0-9a-f]{6}")
_MOST = 100
_EXAMPLE = "as in intact:1,damaged:2+3"


class ChangeClass(NamedTuple):
    name: str
    values: tuple[str, ...]
    """These stand for the class in label files: numbers or colours in masks, and any text in polygons."""
    is_change: bool = True


@dataclasses.dataclass(frozen=True)
class Classes:
    """A data set or model has these classes of change. Binary change has none."""

    members: tuple[ChangeClass, ...] = ()
    background: tuple[str, ...] = ()
    """These values mean unmarked ground, as 0 does."""
    ignored: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.members)

    def __iter__(self) -> Iterator[ChangeClass]:
        return iter(self.members)

    @property
    def names(self) -> list[str]:
        return [each.name for each in self]

    @functools.cached_property
    def codes(self) -> list[int]:
        """Returns each class's value in a map: its first value if that is a byte, else an unused one."""
        taken = {*self.background, *self.ignored, *(value for each in self for value in each.values)}
        free = (code for code in range(1, 256) if str(code) not in taken)
        firsts = (each.values[0] for each in self)
        return [int(first) if first.isdecimal() and int(first) < 256 else next(free) for first in firsts]

    @property
    def nodata(self) -> int:
        """Returns the value that a map has where there is no data."""
        return max(set(range(256)) - set(self.codes))

    @functools.cached_property
    def coding(self) -> np.ndarray:
        """Returns a lookup table from a label's values to a map's."""
        codes = self.codes or [1]
        return np.array([0, *codes, *[self.nodata] * (255 - len(codes))], np.uint8)

    @functools.cached_property
    def changes(self) -> np.ndarray:
        """Returns a lookup table that says which of a label's values are change."""
        own = [each.is_change for each in self] or [True]
        return np.array([False, *own, *[False] * (255 - len(own))])

    def keys(self) -> dict[str, str]:
        """Returns the keys of `data` that would give these classes."""
        entries = [(each.name, each.values) for each in self]
        if self.background:
            entries.append(("background", ("0", *self.background)))
        return {
            "classes": ",".join(f"{name}:{'+'.join(values)}" for name, values in entries),
            "unchanged_classes": ",".join(each.name for each in self if not each.is_change),
            "ignore_values": ",".join(self.ignored),
        }

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"members": [each._asdict() for each in self]}

    @classmethod
    def from_json(cls, record: dict[str, Any] | None) -> "Classes":
        if not record:
            return cls()
        members = (ChangeClass(it["name"], tuple(it["values"]), it["is_change"]) for it in record["members"])
        return cls(tuple(members), tuple(record["background"]), tuple(record["ignored"]))


BINARY = Classes()


def canonical(value: object) -> str:
    """Returns the standard spelling of a value: 2.0 is "2", "#FFFFFF" is "255", "Built" is "built"."""
    text = str(value).strip(" \t'\"").casefold()
    if not NUMBER_OR_COLOR.fullmatch(text):
        return text
    if text[0] == "#":
        return str(int(text[1:3], 16)) if text[1:] == text[1:3] * 3 else text
    return f"{float(text) + 0:.15g}"


def parse_classes(text: str, unchanged: str = "", ignored: tuple[str, ...] = ()) -> Classes:
    """Parses NAME:VALUE+VALUE entries. A bare name is its own value, and an entry with 0 is background."""
    entries = []
    for entry in _listed(text):
        name, colon, values = (part.strip() for part in entry.replace("=", ":", 1).partition(":"))
        its = tuple(map(canonical, (values if colon else name).split("+")))
        require(name and all(its), f"data.classes has the entry '{entry}'. Give NAME:VALUE, {_EXAMPLE}.")
        entries.append(ChangeClass(name, its))
    members = [each for each in entries if "0" not in each.values]
    names = [each.name.casefold() for each in members]
    if entries:
        require(0 < len(members) <= _MOST, f"data.classes must name 1 to {_MOST} classes beside 0.")
        _require_distinct("name", names)
        _require_distinct("value", [*ignored, *(value for each in entries for value in each.values)])
    for name in _listed(unchanged):
        require(members, f"data.unchanged_classes needs data.classes. Name those too, {_EXAMPLE}.")
        if name.casefold() not in names:
            raise unknown("class in data.unchanged_classes:", name, [each.name for each in members])
        index = names.index(name.casefold())
        members[index] = members[index]._replace(is_change=False)
    if not members:
        return BINARY
    remedy = "Leave one out."
    require(any(each.is_change for each in members), f"data.unchanged_classes names every class. {remedy}")
    background = (value for each in entries if "0" in each.values for value in each.values if value != "0")
    return Classes(tuple(members), tuple(background), ignored)


def _require_distinct(kind: str, words: list[str]) -> None:
    for word, count in Counter(words).items():
        require(count == 1, f"data.classes and data.ignore_values use the {kind} {word} twice. Keep one.")


def _listed(text: str) -> list[str]:
    """Splits a list at commas and semicolons. Chinese keyboards type full-width commas and colons."""
    return [entry.strip() for entry in re.split("[,;\uff0c]", text.replace("\uff1a", ":")) if entry.strip()]

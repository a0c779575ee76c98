"""The classes of change that `data.classes` names. In memory a label numbers them from 1, in that order."""

import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cdjax.runtime.errors import require, unknown

NUMBER_OR_COLOR = re.compile(r"[-+]?\d+(\.\d*)?|#[0-9a-f]{6}")
_MOST = 100
_EXAMPLE = "as in intact:1,damaged:2+3"


class ChangeClass(NamedTuple):
    name: str
    values: tuple[str, ...]
    """What stands for it in the labels: numbers or colours in masks, and any text in polygons."""
    is_change: bool = True


@dataclasses.dataclass(frozen=True)
class Classes:
    """Empty where change is binary."""

    members: tuple[ChangeClass, ...] = ()
    background: tuple[str, ...] = ()
    """The values beside 0 that mean unmarked ground."""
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
        """Each class's value in a map: its first in the labels if that is a byte, and else an unused one."""
        taken = {*self.background, *self.ignored, *(value for each in self for value in each.values)}
        free = (code for code in range(1, 256) if str(code) not in taken)
        firsts = (each.values[0] for each in self)
        return [int(first) if first.isdecimal() and int(first) < 256 else next(free) for first in firsts]

    @property
    def nodata(self) -> int:
        """A map's value where there is no data."""
        return max(set(range(256)) - set(self.codes))

    @functools.cached_property
    def coding(self) -> np.ndarray:
        """Indexed by a label, it gives a map's values."""
        codes = self.codes or [1]
        return np.array([0, *codes, *[self.nodata] * (255 - len(codes))], np.uint8)

    @functools.cached_property
    def changes(self) -> np.ndarray:
        """Indexed by a label, it says whether that is change."""
        own = [each.is_change for each in self] or [True]
        return np.array([False, *own, *[False] * (255 - len(own))])

    def keys(self) -> dict[str, str]:
        """The keys of `data` that give these classes."""
        entries = [(each.name, each.values) for each in self]
        entries += [("background", ("0", *self.background))] * bool(self.background)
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
        members = (
            ChangeClass(each["name"], tuple(each["values"]), each["is_change"]) for each in record["members"]
        )
        return cls(tuple(members), tuple(record["background"]), tuple(record["ignored"]))


BINARY = Classes()


def canonical(value: object) -> str:
    """The one spelling of a value: 2.0 is "2", "#FFFFFF" is "255", "Built" is "built"."""
    text = str(value).strip(" \t'\"").casefold()
    if not NUMBER_OR_COLOR.fullmatch(text):
        return text
    if text[0] == "#":
        return str(int(text[1:3], 16)) if text[1:] == text[1:3] * 3 else text
    return f"{float(text) + 0:.15g}"


def parse_classes(text: str, unchanged: str = "", ignored: tuple[str, ...] = ()) -> Classes:
    """A name alone is its own value. An entry that includes 0 is the unmarked ground, and no class."""
    entries = []
    for entry in _listed(text):
        name, colon, values = (part.strip() for part in entry.replace("=", ":", 1).partition(":"))
        its = tuple(map(canonical, (values if colon else name).split("+")))
        require(name and all(its), f"data.classes has the entry '{entry}'. Give NAME:VALUE, {_EXAMPLE}.")
        entries.append(ChangeClass(name, its))
    members = [each for each in entries if "0" not in each.values]
    require(
        not entries or 0 < len(members) <= _MOST, f"data.classes must name 1 to {_MOST} classes beside 0."
    )
    names = [each.name.casefold() for each in members]
    for kind, words in {
        "name": names,
        "value": [*ignored, *(v for each in entries for v in each.values)],
    }.items():
        for word, count in Counter(words if entries else ()).items():
            require(count == 1, f"data.classes and data.ignore_values use the {kind} {word} twice. Keep one.")
    for name in _listed(unchanged):
        require(members, f"data.unchanged_classes needs data.classes. Name those too, {_EXAMPLE}.")
        if name.casefold() not in names:
            raise unknown("class in data.unchanged_classes:", name, [each.name for each in members])
        index = names.index(name.casefold())
        members[index] = members[index]._replace(is_change=False)
    if not members:
        return BINARY
    require(
        any(each.is_change for each in members), "data.unchanged_classes names every class. Leave one out."
    )
    background = (value for each in entries if "0" in each.values for value in each.values if value != "0")
    return Classes(tuple(members), tuple(background), ignored)


def _listed(text: str) -> list[str]:
    return [entry.strip() for entry in re.split("[,;\uff0c]", text.replace("\uff1a", ":")) if entry.strip()]

"""Decides what the values of a finished map mean, or refuses a map that leaves it open."""

from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import UInt8

from cdjax.imagery import nodata
from cdjax.imagery.labels.classes import ChangeClass, Classes
from cdjax.imagery.pictures import Color
from cdjax.imagery.readers.provenance import CLASS_TAG, UNCHANGED_TAG, tags_of
from cdjax.imagery.writers.rasters import class_colors
from cdjax.runtime.errors import Finding, UserError, name_some, warning

_MOST_UNNAMED, _BEFORE_ANY_IMAGE = 12, 1900
_SELDOM_CLASSES = {-999, -128, -99, 99, 100, 127, 255, 999, 9999, 32767, 65535, 2**31 - 1, 2**32 - 1}
"""Beside other classes, these are mostly fill or the top of a probability."""


class NotAMask(UserError):
    """The map's values are not classes. They may be probabilities."""


class Stated(NamedTuple):
    """Holds the values that the user has named as change, and as nodata."""

    change: tuple[int, ...] = ()
    ignored: tuple[int, ...] = ()


class Legend(NamedTuple):
    names: dict[int, str]
    """Names are keyed by value, in the order of a label's numbers, so the unmarked ground is first."""
    change: set[int] | None
    """This is None if it is not known which classes are change."""
    findings: list[Finding]
    """The findings say what was assumed."""

    @property
    def changes(self) -> list[int]:
        """Returns the label's numbers that are change."""
        return [number for number, value in enumerate(self.names) if value in (self.change or ())]

    def colors(self) -> dict[str, Color]:
        """Returns each marked class's colour by its name. Years run from blue to red."""
        values, names = zip(*list(self.names.items())[1:], strict=True)
        colors = class_colors(Classes(tuple(ChangeClass(name, ("",)) for name in names)))
        if min(values) > _BEFORE_ANY_IMAGE:
            levels = np.linspace([220], [40], len(names), dtype=np.uint8)
            colors = list(map(tuple, cv2.applyColorMap(levels, cv2.COLORMAP_TURBO)[::-1, 0, ::-1].tolist()))
        return dict(zip(names, colors, strict=True))

    def palette(self, shared: dict[str, Color] | None = None) -> UInt8[np.ndarray, "256 4"]:
        """Returns the RGBA of each of the label's numbers. Classes take the `shared` colours first."""
        palette, colors = np.zeros((256, 4), np.uint8), self.colors() | (shared or {})
        palette[1 : len(self.names)] = [(*colors[name], 255) for name in list(self.names.values())[1:]]
        return palette


def legend_of(path: Path, found: set[int], stated: Stated, zero_is_tagged: bool, named: dict) -> Legend:
    """Returns the meaning of the values `found` in a map, by the rules that hold for labels.

    A value that the legend lacks is nodata. `zero_is_tagged` says that the file calls 0 its nodata.
    `named` holds the names of values that the file's tags do not.
    """
    tags = tags_of(path)
    codes = {key.removeprefix(CLASS_TAG): name for key, name in tags.items()}
    named = named or {int(code): name for code, name in codes.items() if code.isdecimal()}
    fill = {value for value in found if nodata.is_fill(np.array([float(value)])) is not None}
    notes = [nodata.fill_note(value) for value in sorted(fill)]
    if 255 in found and path.suffix == ".png" and path.with_suffix(".npz").exists():
        notes.append(Finding("unsure", f"{path} is a prior, so its 255 is unsure and counts as nodata."))
        fill.add(255)
    found = {*found, *named, *stated.change} - fill - set(stated.ignored)
    listed = name_some([str(value) for value in sorted(found)], 8)
    if stated.change:
        change = set(stated.change)
    elif named:
        change = {value for value in found - {0} if str(value) not in tags.get(UNCHANGED_TAG, "").split(",")}
    elif found == {1, 2}:
        notes.append(Finding("values", f"{path} holds 1 and 2, so 1 is unchanged and 2 is change."))
        change = {2}
    elif len(change := found - {0}) > 1:
        remedy = "Say which are change with --change-values=V,V, and which are nodata with --ignore-values=V."
        if len(change) > _MOST_UNNAMED:
            raise NotAMask(
                f"{path} has {len(found)} values, as a probability does. "
                "Give a mask or, if they are classes, name those of change with --change-values=V,V."
            )
        if change & _SELDOM_CLASSES or (zero_is_tagged and 0 in found):
            raise UserError(f"{path} holds {listed}, which may not all be classes. {remedy}")
        meaning = "All but 0 count as change" if 0 in found else "It has no 0, so no total of change is given"
        notes.append(warning("values", f"{path} holds {listed}. {meaning}.", remedy))
        if 0 not in found:
            return Legend({0: "unchanged"} | {value: str(value) for value in sorted(found)}, None, notes)

    ground = min(found - change) if len(found - change) == 1 and not named else 0
    marked = sorted(found - {ground})
    if not marked:  # Points may yet find the change that it lacks.
        marked, change = [ground + 1], {ground + 1}
    is_binary = len(marked) == 1 and marked[0] in change
    names = {ground: "unchanged"} | {value: "change" if is_binary else str(value) for value in marked}
    return Legend({value: named.get(value, name) for value, name in names.items()}, change, notes)

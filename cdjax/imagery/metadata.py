"""Describes an image's bands and units, and converts them into another date's or a model's."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cdjax.imagery.readers.band_names import POLARISATIONS, of_tags
from cdjax.imagery.readers.sensors import COLORS
from cdjax.runtime import Finding, require

STANDARDIZED = "standardised by its own mean and deviation"
"""This is the level of images that are read with `standardize`."""
_SENTINEL2 = COLORS["Sentinel-2"]
_OF_ALPHA = {"names": "alpha", "scales": 1.0, "offsets": 0.0, "tags": "alpha", "spectrum": "alpha"}
"""These fields of `Metadata` have an entry for each band. The value is the entry for transparency."""


class Metadata(NamedTuple):
    """Metadata holds the names, dtype and units of an image's bands, leaving out transparency."""

    count: int  # type: ignore[assignment]
    dtype: str
    names: tuple[str, ...] = ()
    """The names are empty if the files do not give them."""
    scales: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()
    """A measurement is value x scale + offset. Both are empty if the files do not say."""
    pixel_size: float | None = None
    """A pixel is this many metres wide."""
    sensor: str = ""
    level: str = ""
    """The sensor and the processing level come from `sensors.identify`."""
    tags: tuple[str, ...] = ()
    """These are the bands' colours by the file's colour tags, which many writers set unasked."""
    spectrum: tuple[str, ...] = ()
    """These are the bands' colours by their wavelengths, if the file gives those."""

    @property
    def colors(self) -> tuple[str, ...]:
        """Returns each named band's colour. A name such as "b4" stays if the sensor is unknown."""
        # Landsat's stacks begin with band 1, and have no 8A or 12.
        may_be_sentinel2 = "b1" not in self.names or bool({"b8a", "b12"} & set(self.names))
        table = COLORS.get(self.sensor, _SENTINEL2 if may_be_sentinel2 else {})
        return self.spectrum or tuple(table.get(name, name) for name in self.names)

    @property
    def terms(self) -> tuple:
        """Returns the fields that must be equal for two images' values to mean the same."""
        return self.names, self.scales, self.offsets, self.spectrum

    def select(self, numbers: Sequence[int]) -> "Metadata":
        """Returns the metadata of those bands, counted from 1. A number past the last is transparency."""

        def picked(values: tuple, of_alpha: object) -> tuple:
            return tuple(values[n - 1] if n <= len(values) else of_alpha for n in numbers) if values else ()

        fields: dict[str, Any] = {key: picked(getattr(self, key), its) for key, its in _OF_ALPHA.items()}
        return self._replace(count=len(numbers), **fields)

    @classmethod
    def from_json(cls, content: dict[str, Any] | None) -> "Metadata | None":
        if not content:
            return None
        content = {"sensor": "", "level": "", "tags": (), "spectrum": ()} | content  # Older files lack these.
        return cls._make(tuple(content[key]) if key in _OF_ALPHA else content[key] for key in cls._fields)


class Conversion(NamedTuple):
    """A conversion reorders an image's bands, and then computes value x gain + shift."""

    order: tuple[int, ...] = ()
    """The order gives the source's index for each of the target's bands, and is empty if none moves."""
    gains: tuple[float, ...] = ()
    shifts: tuple[float, ...] = ()
    dtype: str = ""
    notes: tuple[str, ...] = ()
    """Each note says what is changed or assumed, as a sentence without its subject."""

    def findings(self, subject: str) -> list[Finding]:
        return [Finding("converted", f"{subject} {note}") for note in self.notes]

    def __call__(self, bands: np.ndarray) -> np.ndarray:
        bands = bands.take(self.order, axis=-1) if self.order else bands
        if not self.gains:
            return bands
        bands = bands * np.array(self.gains, np.float32) + np.array(self.shifts, np.float32)
        if np.dtype(self.dtype).kind != "f":
            bands = np.clip(bands.round(), np.iinfo(self.dtype).min, np.iinfo(self.dtype).max)
        return bands.astype(self.dtype, copy=False)


def conversion(
    source: Metadata, target: Metadata, these: str, those: str, needed: Sequence[int] = ()
) -> Conversion:
    """Returns the conversion from `source` to `target`, which messages call `these` and `those`.

    If `needed` lists some of the target's bands, the source may lack the others.
    """
    notes: list[str] = []
    order = _order(source, target, these, those, needed, notes)
    if order:
        source = source.select([index + 1 for index in order])
    if source.count != target.count or not (source.scales or target.scales):
        return Conversion(order, notes=tuple(notes))

    scales, offsets = _units(source, target)
    its_scales, its_offsets = _units(target, source)
    gains, shifts = scales / its_scales, (offsets - its_offsets) / its_scales
    if np.allclose(gains, 1) and np.allclose(shifts, 0) and source.dtype == target.dtype:
        return Conversion(order, notes=tuple(notes))
    notes.append(f"is brought into the units of {those}: its first band x {gains[0]:.6g} {shifts[0]:+.6g}.")
    if not (source.scales and target.scales):
        notes[-1] += " One has no scale or offset tag, and is taken to have no offset."
    return Conversion(order, tuple(gains.tolist()), tuple(shifts.tolist()), target.dtype, tuple(notes))


def _units(own: Metadata, other: Metadata) -> tuple[np.ndarray, np.ndarray]:
    """Returns scales and offsets. Untagged floats have a scale of 1, and untagged integers the other's."""
    if own.scales:
        return np.array(own.scales), np.array(own.offsets)
    is_float = np.dtype(own.dtype).kind == "f"
    return np.ones(own.count) if is_float else np.array(other.scales), np.zeros(own.count)


def are_of_two_sensors(one: Metadata, other: Metadata) -> bool:
    """Tells whether both know their bands' colours, and may mean different ones by one name."""
    if not all(each.names and (each.sensor or each.spectrum) for each in (one, other)):
        return False
    if one.sensor and other.sensor:
        return one.sensor != other.sensor
    return (one.names, one.colors) != (other.names, other.colors)


def _order(
    source: Metadata, target: Metadata, these: str, those: str, needed: Sequence[int], notes: list[str]
) -> tuple[int, ...]:
    have, want = source.names, target.names
    if not (have and want):
        # Tags name only red, green and blue, so any other bands go by their order.
        have, want = (of_tags(each.colors or each.tags) for each in (source, target))
        if have == want or sorted(have) != sorted(want):
            return ()
    elif are_of_two_sensors(source, target):
        have, want = source.colors, target.colors
    elif not set(have) & set(want):
        have, want = source.colors, target.colors
        if set(have) & set(want):
            sensor = (target if _is_number(target.names[0]) else source).sensor or "Sentinel-2"
            notes.append(f"names its bands otherwise than {those}, so numbers are read as {sensor}'s.")
        elif len(have) == len(want) and not any(map(_is_known, (have[0], want[0]))):
            notes.append(f"has other names for its bands than {those}, so they are matched by their order.")
            return ()
    if have == want:
        return ()
    required = {want[number - 1] for number in needed if number <= len(want)} or set(want)
    cause = f"The bands of {these} are {', '.join(have)}, and those of {those} are {', '.join(want)}."
    remedy = "Give both the same bands, or choose shared ones by number with --config.data.bands or --bands."
    require(required <= set(have) and (needed or len(have) == len(want)), f"{cause} {remedy}")
    order = tuple(have.index(name) if name in have else 0 for name in want)
    if order == tuple(range(len(have))):
        return ()
    notes.append(f"has its bands matched by name or colour to those of {those}.")
    return order


def _is_number(name: str) -> bool:
    return bool(re.fullmatch(r"b\d+a?", name))


def _is_known(name: str) -> bool:
    return name in _SENTINEL2.values() or _is_number(name) or name in POLARISATIONS

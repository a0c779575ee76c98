"""Detects dates that differ in units or processing level, or are swapped, where no tag says so."""

import contextlib
import datetime
import enum
import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Image, Raw
from cdjax.imagery.readers.band_names import POLARISATIONS, RGB
from cdjax.imagery.readers.image_file import ImageFile
from cdjax.imagery.readers.sensors import day_of_year
from cdjax.imagery.readers.text import word
from cdjax.runtime import Finding, UserError, warning

_FAR_APART = 100
_SENTINEL2_OFFSET, _OFFSET_SINCE = 1000, datetime.date(2022, 1, 25)
_CLOUD_REFLECTANCE, _CLOUD_SHARE = 0.45, 0.01
_DATES = ("before", "after")
_DAY = re.compile(r"(?<!\d)(19[7-9]\d|20\d\d)([-_]?)(\d\d)\2(\d\d)(?!\d)")
_YEAR = word(r"19[3-9]\d|20[0-4]\d")
_SENTINEL2 = word("s2[a-d]?|sentinel.?2[a-d]?")
_POWER, _AMPLITUDE = word("power|intensity"), word("amplitude|amp")


class Rescaling(enum.Enum):
    """A rescaling converts one date's values. Its text completes a sentence about that date."""

    OFFSET = "has Sentinel-2's offset, by its name and its values, so 1000 is taken off"
    SQUARE = "is radar amplitude, by its name, so it is squared into power"
    ROOT = "is radar power, by its name, so its root is taken as amplitude"

    def __call__(self, image: Image) -> Image:
        if self is Rescaling.OFFSET:
            is_unsigned = image.dtype.kind == "u"
            return (np.maximum(image, _SENTINEL2_OFFSET) if is_unsigned else image) - _SENTINEL2_OFFSET
        return np.square(image) if self is Rescaling.SQUARE else np.sqrt(np.maximum(image, 0))


def of_levels(one: Metadata, other: Metadata, this: str, that: str) -> list[Finding]:
    """Returns a warning if the processing levels differ. It calls the two `this` and `that`."""
    if not (one.level and other.level) or one.level == other.level:
        return []
    cause = f"{this} is {one.level} and {that} is {other.level}, so haze will look like change."
    return [warning("levels_differ", cause, "Download both at one level.")]


def of_order(before: ImageFile, after: ImageFile) -> list[Finding]:
    """Returns a warning if the names put the later date first: by their days, or by a year alone."""
    paths = before.path.parts, after.path.parts
    names = ["/".join(part for part in own if part not in other) for own, other in (paths, paths[::-1])]
    days: Sequence = day_in(f"{names[0]} {before.words}"), day_in(f"{names[1]} {after.words}")
    if days[0] == days[1] is None and _YEAR.sub("", names[0]) == _YEAR.sub("", names[1]):
        years = [_YEAR.findall(name) for name in names]
        days = next((pair for pair in zip(*years, strict=True) if pair[0] != pair[1]), days)
    if not (days[0] and days[1] and days[0] > days[1]):
        return []
    cause = f"The earlier date is of {days[0]} by its name, and the later of {days[1]}."
    return [warning("swapped_dates", cause, "Swap them.")]


def day_in(name: str) -> datetime.date | None:
    """Returns the first day that the name gives, as in 20220125 or 2022-01-25."""
    for year, _, month, day in _DAY.findall(name):
        with contextlib.suppress(ValueError):
            return datetime.date(int(year), int(month), int(day))
    of_hls = re.search(r"\.(20\d{5})T\d{6}\.", name)
    return day_of_year(of_hls[1]) if of_hls else None


def compare(
    samples: Sequence[Raw],
    metadata: Metadata,
    images: Sequence[ImageFile],
    notes: Sequence[Finding],
    accepts: Callable[[str], bool],
) -> tuple[tuple[Rescaling | None, ...], list[Finding]]:
    """Compares patches of the reconciled dates, and returns each date's rescaling and the findings."""
    rows = []
    for before, after, valid, *_ in samples:
        count = min(before.shape[-1], after.shape[-1], metadata.count)
        both = np.stack([date[..., :count] for date in (before, after)])
        rows.append(both.reshape(2, -1, both.shape[-1]) if valid is None else both[:, valid])
    values, words = np.concatenate(rows, 1), [image.words for image in images]
    if not values.shape[1]:
        return (None, None), []
    found = _of_clouds(values, metadata) if any(note.code == "clouds_not_masked" for note in notes) else []
    levels = np.percentile(values[:, :: values.shape[1] // 2**15 + 1], [1, 10, 50, 90], axis=1)
    for one, other in ((0, 1), (1, 0)):
        if (levels[2, one] < -3).all() and (levels[0, other] >= 0).all():
            cause = f"{_DATES[one]} seems to be in decibels, and {_DATES[other]} is not."
            remedy = "Convert the latter, as 10 log10(power) or 20 log10(amplitude)."
            return (None, None), [Finding("decibels", cause, remedy, severity="error")]
        of_radar = _of_radar(levels[1:], metadata, words, one)
        if difference := of_radar or _of_offset(levels[0], metadata, words, one):
            date, rescaling, doubt = difference
            if rescaling is None or accepts(doubt.code):
                return (None, None), [*found, doubt]
            note = Finding("converted", f"The {('earlier', 'later')[date]} date {rescaling.value}.")
            return (None, rescaling) if date else (rescaling, None), [*found, note]
    return (None, None), found


_Difference = tuple[int, Rescaling | None, Finding]
"""A difference is the date to rescale, the rescaling if the names vouch for one, and a warning otherwise."""


def _of_offset(darkest: np.ndarray, metadata: Metadata, words: Sequence[str], one: int) -> _Difference | None:
    """Detects Sentinel-2's offset in date `one` alone. A name is no proof: some hosts take it off."""
    excess = np.median((darkest[one] - darkest[1 - one]) / _SENTINEL2_OFFSET)
    if not (darkest[1 - one].min() < _SENTINEL2_OFFSET and darkest[one].min() > 0.9 * _SENTINEL2_OFFSET):
        return None
    cause = f"Dark ground is about 1000 higher in {_DATES[one]}, like Sentinel-2's offset of 2022."
    remedy = f"Remove it with --{_DATES[one]}-offset=-1000."
    baseline, day = re.search(r"_N(\d{4})(?!\d)", words[one]), day_in(words[one])
    is_sentinel2 = metadata.sensor == "Sentinel-2" or "b8a" in metadata.names or _SENTINEL2.search(words[one])
    is_named = is_sentinel2 and (baseline[1] >= "0400" if baseline else day and day >= _OFFSET_SINCE)
    if is_named and not any(metadata.offsets) and 0.5 < excess < 1.5:
        return one, Rescaling.OFFSET, warning("offset", cause, remedy)
    return (one, None, warning("offset", cause, remedy)) if 0.75 < excess < 1.25 else None


def _of_radar(levels: np.ndarray, metadata: Metadata, words: Sequence[str], one: int) -> _Difference | None:
    """Detects that date `one` is power and the other amplitude, by their names or else their values."""
    is_power, is_amplitude = _POWER.search(words[one]), _AMPLITUDE.search(words[1 - one])
    looks_so = False
    if (is_power or is_amplitude or set(POLARISATIONS) & set(metadata.names)) and (levels > 0).all():
        # A flood darkens only some of the ground, so dark and bright ground must both fit.
        power, amplitude = np.log(levels).mean(-1).T[[one, 1 - one]]
        size = abs(amplitude[1])
        looks_so = size > 0.5 and (abs(power - 2 * amplitude) < 0.3 * size).all()
    if not (looks_so or (is_power and is_amplitude)):
        return None
    cause = f"{_DATES[one].title()} seems to be radar power, and {_DATES[1 - one]} amplitude."
    doubt = warning("amplitude", cause, "Square the amplitude, or put that word in its file's name.")
    can_convert = (is_power or is_amplitude) and metadata.dtype == "float32" and not metadata.scales
    return 1, (Rescaling.ROOT if one else Rescaling.SQUARE) if can_convert else None, doubt


def _of_clouds(values: np.ndarray, metadata: Metadata) -> list[Finding]:
    """Returns an error if ground is bright in all visible bands of one date alone."""
    visible = [index for index, color in enumerate(metadata.colors) if color in RGB]
    if not visible:
        return []
    scales = np.array(metadata.scales or [1 if metadata.dtype == "float32" else 1e-4] * metadata.count)
    offsets = np.array(metadata.offsets or [0] * metadata.count)
    is_bright = (values[..., visible] * scales[visible] + offsets[visible] > _CLOUD_REFLECTANCE).all(-1)
    if (is_bright[0] != is_bright[1]).mean() < _CLOUD_SHARE:
        return []
    cause = "There seem to be clouds, and a date has no SCL, MSK_CLASSI, QA_PIXEL, Fmask or udm2 of use."
    remedy = "Download that too, or go on with --keep-clouds."
    return [Finding("clouds_not_masked", cause, remedy, severity="error")]


def require_comparable(before: float, after: float, name: str) -> None:
    """Refuses reconciled dates whose typical values, `before` and `after`, are far apart."""
    if before and after and (ratio := max(before / after, after / before)) >= _FAR_APART:
        factor = 255 if 150 < ratio < 450 else 10 ** round(math.log10(ratio))
        small, large = ("before", "after") if before < after else ("after", "before")
        raise UserError(
            f"The dates of {name} are in different units: around {before:.3g} before, and {after:.3g} after. "
            f"Multiply one with --{small}-scale={factor} or --{large}-scale={1 / factor:g}, whichever "
            f"suits the model. The keys are data.{small}_scale and data.{large}_scale. "
            "--scale=FACTOR would multiply both.",
        )

"""Finds the dates of a series in a folder, and the two that stand for it where a pair is needed."""

import datetime
import itertools
import re
from pathlib import Path

from cdjax.data.discovery import words
from cdjax.data.discovery.walk import Entry, walk
from cdjax.imagery import ReadOptions
from cdjax.imagery.readers.provenance import is_own_map, tags_of
from cdjax.imagery.reconciling.dates import open_dates
from cdjax.imagery.reconciling.units import day_in
from cdjax.runtime import Finding, UserError, progress

_SEASON = 31
_TAG = re.compile("acqui|sensing|^date|^TIFFTAG_DATETIME", re.IGNORECASE)


def images_in(root: Path) -> dict[datetime.date, Entry]:
    """Returns a folder's images in the order of their days, without its labels and cdjax's maps."""
    found: dict[datetime.date, Entry] = {}
    for entry in walk(root):
        is_label = words.role_of(str(entry)) in (words.LABEL, *words.COVERAGE) and not day_in(entry.name)
        if entry.is_vector or is_label or words.says_change(str(entry)) or is_own_map(entry.path):
            continue
        if not (day := _day_of(entry)):
            raise UserError(f"{entry.path} has no date. Name it as in 2019-06-30, or move it away.")
        if (other := found.setdefault(day, entry)) is not entry:
            raise UserError(f"{other.path} and {entry} are both of {day}. Remove one, or join them in a VRT.")
    return dict(sorted(found.items()))


def _day_of(entry: Entry) -> datetime.date | None:
    """Returns the day that the names or tags give, or else the first of the month or year that is named."""
    name, bands = f"{entry.name} {entry.place}", (file.name for file in sorted(entry.path.glob("*.*")))
    digits = re.sub(r"\D", "", max(words.DATE.findall(name), key=len, default=""))
    tags = (its.replace(":", "-") for key, its in sorted(tags_of(entry.path).items()) if _TAG.search(key))
    days = filter(None, map(day_in, itertools.chain(bands, tags, [f"{digits}0101"[:8]])))
    return day_in(name) or next((day for day in days if f"{day:%Y%m%d}".startswith(digits)), None)


def clear_days(images: dict[datetime.date, Entry], options: ReadOptions, least: float) -> list[datetime.date]:
    """Returns the days that show over that share of what the clearest shows, from the clearest down."""
    shares = {}
    for day, entry in progress.track(images.items(), "Looking for clouds", len(images)):
        with open_dates(images[min(images)].path, entry.path, options) as dates:
            values, clear = dates.later_pixels()
        shares[day] = (clear & values.any(-1)).mean()
    days = sorted(shares, key=lambda day: -shares[day])
    return [day for day in days if shares[day] > least * shares[days[0]]]


def pair_of(root: Path, options: ReadOptions, notes: list[Finding]) -> dict[str, str]:
    """Returns patterns for a series' first and last clear dates of one season, and notes which they are."""
    try:
        images = images_in(root)
    except UserError:  # It is no series.
        return {}
    if len(images) < 3 or len(clear := sorted(clear_days(images, options, 0.9))) < 2:
        return {}
    spans = {days: (days[1] - days[0]).days for days in itertools.combinations(clear, 2)}
    alike = [days for days, span in spans.items() if abs(span - max(round(span / 365), 1) * 365) <= _SEASON]
    first, last = max(alike or spans, key=spans.__getitem__)
    season = "of one season" if alike else "whose seasons may differ"
    cause = f"Of {len(images)} dates, {first} and {last} are used: the first and last clear ones, {season}."
    notes.append(Finding("series", cause, "--config.data.before and --config.data.after choose others."))
    return {words.BEFORE: str(images[first]), words.AFTER: str(images[last])}

"""Sums up a survey of pairs, and judges whether they belong together. `check` and training share it."""

import collections
import dataclasses
import math
import statistics
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from cdjax.data.checks.survey import Facts, cached_map, survey, whole_scenes
from cdjax.data.settings import SourceSettings
from cdjax.imagery.bands import Bands, Moments, describe_bands
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.labels import masks
from cdjax.imagery.labels.values import CHANGED, UNCHANGED
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import DifferentSizes, Pair
from cdjax.imagery.reconciling.units import require_comparable
from cdjax.runtime import Finding, UserError, name_some, require, warning

HELD_OUT = ("val", "test")
_MOST_REMARKS = 12


class Extent(NamedTuple):
    """An extent is a pair's size, and how much of it has data and labels."""

    height: int
    width: int
    valid_pixels: int
    values: dict[str, int]
    """Counts how often each value occurs in the label."""

    @property
    def labeled_pixels(self) -> int:
        return sum(self.values.values())


class DataSummary:
    """A summary gathers the facts of all pairs, and derives their bands and their labels' encoding."""

    def __init__(self, settings: SourceSettings, has_masks: bool) -> None:
        """With `has_masks`, it must be guessed which of the labels' values means change."""
        self.settings, self.has_masks = settings, has_masks
        self.errors: list[Finding] = []
        self.refused: list[Finding] = []
        self.extents: dict[str, dict[str, Extent]] = collections.defaultdict(dict)
        """Holds the pairs that could be read, by split and name."""
        self.values: dict[str, Counter[str]] = collections.defaultdict(Counter)
        self.digests: dict[Pair, list[str]] = {}
        self.metadata: Metadata | None = None
        self.differing_pairs = 0
        """Counts the pairs whose two dates are not the same image."""
        self._kinds: dict[tuple[int, bool, str], str] = {}
        """Names one pair for each combination of bands, transparency and number type."""
        self._moments: dict[int, Moments] = {}
        self._magnitudes: list[list[float]] = []
        self._remarks: dict[Finding, list[str]] = collections.defaultdict(list)

    def remark(self, name: str, notes: Iterable[Finding]) -> None:
        for note in notes:
            self._remarks[note].append(name)

    def add(self, split: str, pair: Pair, facts: Facts) -> None:
        name, valid_pixels = pair.name, facts.dates[0].moments.pixels
        self.digests[pair] = [date.digest for date in facts.dates if date.digest]
        self.extents[split][name] = Extent(*facts.header[:2], valid_pixels, facts.values)
        self.values[split].update(facts.values)
        self.remark(name, facts.notes)
        self.differing_pairs += facts.dates[0] != facts.dates[1]
        if valid_pixels and any(date.dtype != "uint8" for date in facts.dates):
            squares = (date.moments.squares[: date.bands - date.has_transparency] for date in facts.dates)
            self._magnitudes.append([math.sqrt(statistics.fmean(each) / valid_pixels) for each in squares])
        if facts.header.warped:
            self.remark(name, [Finding("warped", "The later date is warped onto the earlier one's grid.")])
        for date in facts.dates:
            self._kinds.setdefault((date.bands, date.has_transparency, date.dtype), name)
            if split not in HELD_OUT and valid_pixels:
                earlier = self._moments.get(date.bands)
                self._moments[date.bands] = earlier.merge(date.moments) if earlier else date.moments

    def bands(self) -> Bands:
        """Returns the bands to use, with their statistics over the training pairs. All pairs must agree."""
        kinds = [f"{name} has {bands} of {dtype}" for (bands, _, dtype), name in self._kinds.items()]
        examples, dtypes = "; ".join(kinds[:4]), {dtype for _, _, dtype in self._kinds}
        if self._magnitudes:
            before, after = map(statistics.median, zip(*self._magnitudes, strict=True))
            require_comparable(before, after, self.settings.root)
        require(
            len(dtypes) == 1,
            f"The images' bands differ in number type: {examples}. Convert them to one type and range, "
            "or give the factors that do so as data.before_scale and data.after_scale.",
        )
        with_alpha = {bands for bands, _, _ in self._kinds}
        counts = {bands - has_transparency for bands, has_transparency, _ in self._kinds}
        if len(with_alpha) == 1:
            counts = {max(counts)}
        cause = f"The images differ in their number of bands: {examples}."
        remedy = f"Choose with --config.data.bands={','.join(map(str, range(1, min(*counts, 3) + 1)))}."
        require(len(counts) == 1 or self.settings.bands, f"{cause} {remedy}")
        numbers = self.settings.band_numbers() or tuple(range(1, min(counts) + 1))
        if max(numbers) > min(with_alpha):
            raise UserError(f"data.bands asks for band {max(numbers)}, and {examples}. Bands count from 1.")
        require(self._moments, "The training pairs hold nothing but nodata. Check their nodata value.")
        bands = describe_bands(numbers, min(counts), dtypes.pop(), self._moments.values())
        return dataclasses.replace(bands, metadata=self.metadata and self.metadata.select(numbers))

    def encoding(self) -> masks.Encoding:
        """Returns what the labels' values mean. It refuses doubtful labels, unless `data.accept` says so."""
        encoding = self.settings.encoding(self._all_values())
        self.settings.read_options().judged(self._doubts(encoding) + list(self._remarks), self.settings.root)
        return encoding

    def _doubts(self, encoding: masks.Encoding) -> list[Finding]:
        if not self.has_masks or encoding.classes:
            return []
        found, values = [], self._all_values()
        labels = {name: each.values for split in self.extents.values() for name, each in split.items()}
        if not self.settings.change_values and (odd := masks.odd_values(labels, values, encoding)):
            remedy = "Say what each value means with data.change_values and data.ignore_values."
            found.append(warning("odd_values", odd, remedy))
        totals = encoding.totals(values)
        seems_inverted = totals[CHANGED] > 2 * totals[UNCHANGED] and not self.settings.change_values
        if seems_inverted or not totals[UNCHANGED]:
            cause = "Most labelled pixels are change, as in inverted masks."
            remedy = "Say which value means change with data.change_values. "
            remedy += "If the masks' nodata means unchanged, set data.mask_nodata=unchanged."
            found.append(warning("mostly_change", cause, remedy))
        return found

    def _all_values(self) -> Counter[str]:
        return sum(self.values.values(), Counter())

    def require_readable(self) -> None:
        if self.errors:
            first, *others = self.errors
            more = f" `cdjax check` lists {len(others)} more." if others else ""
            raise UserError(f"{first}{more}", first.code, first.file)

    def findings(self, encoding: masks.Encoding | None) -> list[Finding]:
        """Returns the warnings, and then the notes on what was done to the images."""
        found = [*self.refused, *self._remarked("warning")]
        if encoding:
            values = self._all_values()
            if strays := masks.stray_values(values, encoding):
                found.append(warning("stray_values", strays))
            by_class = encoding.totals(values, by_class=True)
            if absent := [name for n, name in enumerate(encoding.classes.names, 1) if not by_class[n]]:
                cause = f"No label has a pixel of {name_some(absent)}."
                found.append(warning("absent_class", cause, "Check data.classes."))
            found += self._doubts(encoding)
        if any(has_transparency for _, has_transparency, _ in self._kinds):
            remedy = "Alpha is no input unless data.bands names it."
            found.append(Finding("transparency", "Transparent pixels count as nodata.", remedy))
        return found + self._remarked("note")

    def _remarked(self, severity: str) -> list[Finding]:
        found = []
        for each, names in self._remarks.items():
            if each.severity == severity:
                remedy = f"{each.remedy} (In {name_some(names, 2)}.)".strip()
                found.append(each._replace(remedy=remedy, file=each.file or names[0]))
        more = f"{len(found) - _MOST_REMARKS:,} more such lines are left out."
        if len(found) > _MOST_REMARKS:
            found[_MOST_REMARKS:] = [Finding("more", more, severity=severity)]
        return found


def examine(splits: Mapping[str, Sequence[Pair]], settings: SourceSettings) -> DataSummary:
    """Surveys every pair, and compares each scene's dates. Faults are collected, not raised."""
    order = sorted(splits, key=lambda split: split in HELD_OUT)
    names = [split for split in order for _ in splits[split]]
    pairs = [pair for split in order for pair in splits[split]]
    labeled = (pair for pair in pairs if isinstance(pair, FilePair) and pair.labeled)
    has_masks = any(isinstance(pair.label, Path) and not pair.unchanged for pair in labeled)
    summary = DataSummary(settings, has_masks)
    for facts, split, pair in zip(survey(pairs), names, pairs, strict=True):
        if isinstance(facts, DifferentSizes) and not pair.labeled:  # No label and no score depends on it.
            summary.refused.append(warning("sizes_differ", f"An unlabelled pair is not used: {facts}"))
        elif isinstance(facts, UserError):
            summary.errors.append(facts.finding)
        else:
            summary.add(split, pair, facts)
    if readable := list(summary.digests):
        summary.metadata, scenes = readable[0].describe(), whole_scenes(readable)
        compared = cached_map("Comparing", lambda pair: pair.scene_notes(), list(scenes.values()))
        for scene, notes in zip(scenes, compared, strict=True):
            if isinstance(notes, UserError):
                summary.errors.append(notes.finding)
            else:
                summary.remark(scene, notes)
    summary.errors = list(dict.fromkeys(summary.errors))
    return summary

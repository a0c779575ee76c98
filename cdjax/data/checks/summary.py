"""Sums up a survey of pairs, and judges whether they belong together. `check` and training share it."""

import collections
import dataclasses
import math
import statistics
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from cdjax.data.checks.cache import cached_map
from cdjax.data.checks.survey import Facts, survey
from cdjax.data.settings import SourceSettings
from cdjax.imagery import masks
from cdjax.imagery.bands import Bands, Moments, describe_bands
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import CHANGED, UNCHANGED, DifferentSizes, Pair
from cdjax.imagery.units import require_comparable
from cdjax.runtime.errors import UserError, name_some, require
from cdjax.runtime.findings import Finding, warning

HELD_OUT = ("val", "test")
_MOST_REMARKS = 12


class Extent(NamedTuple):
    height: int
    width: int
    valid_pixels: int
    values: dict[str, int]
    """How often each occurs in the label."""

    @property
    def labeled_pixels(self) -> int:
        return sum(self.values.values())


class _Kind(NamedTuple):
    bands: int
    has_transparency: bool
    dtype: str


@dataclasses.dataclass
class DataSummary:
    settings: SourceSettings
    errors: list[Finding] = dataclasses.field(default_factory=list)
    refused: list[Finding] = dataclasses.field(default_factory=list)
    extents: dict[str, dict[str, Extent]] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(dict)
    )
    """By split and name, of the pairs that could be read."""
    values: dict[str, Counter[str]] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(Counter)
    )
    _kinds: dict[_Kind, str] = dataclasses.field(default_factory=dict)
    _moments: dict[int, Moments] = dataclasses.field(default_factory=dict)
    digests: dict[Pair, list[str]] = dataclasses.field(default_factory=dict)
    """Of each pair's images that are not blank."""
    has_masks: bool = False
    """Whether it must be guessed which of the labels' values means change."""
    _remarks: dict[Finding, list[str]] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(list)
    )
    """The pairs of which each was made."""
    _sizes: list[tuple[float, ...]] = dataclasses.field(default_factory=list)
    metadata: Metadata | None = None
    differing_pairs: int = 0
    """Those whose two dates are not the same image."""

    def remark(self, name: str, notes: Iterable[Finding]) -> None:
        for note in notes:
            self._remarks[note].append(name)

    def add(self, split: str, name: str, facts: Facts) -> None:
        valid_pixels = facts.dates[0].moments.pixels
        self.extents[split][name] = Extent(*facts.header[:2], valid_pixels, facts.values)
        self.values[split].update(facts.values)
        self.remark(name, facts.notes)
        self.differing_pairs += facts.dates[0] != facts.dates[1]
        if valid_pixels and any(date.dtype != "uint8" for date in facts.dates):
            squares = (date.moments.squares[: date.bands - date.has_transparency] for date in facts.dates)
            self._sizes.append(tuple(math.sqrt(statistics.fmean(each) / valid_pixels) for each in squares))
        if facts.header.warped:
            self.remark(name, [Finding("warped", "The later date is warped onto the earlier one's grid.")])
        for date in facts.dates:
            self._kinds.setdefault(_Kind(date.bands, date.has_transparency, date.dtype), name)
            if split not in HELD_OUT and valid_pixels:
                earlier = self._moments.get(date.bands)
                self._moments[date.bands] = earlier.merge(date.moments) if earlier else date.moments

    def bands(self) -> Bands:
        kinds = self._kinds
        examples = "; ".join(
            f"{name} has {kind.bands} of {kind.dtype}" for kind, name in list(kinds.items())[:4]
        )
        if self._sizes:
            before, after = map(statistics.median, zip(*self._sizes, strict=True))
            require_comparable(before, after, self.settings.root)
        require(
            len({kind.dtype for kind in kinds}) == 1,
            f"The images' bands differ in number type: {examples}. Convert them to one type and range, "
            "or give the factors that do so as data.before_scale and data.after_scale.",
        )
        counts = {kind.bands - kind.has_transparency for kind in kinds}
        if len(counts) > 1 and len({kind.bands for kind in kinds}) == 1:
            counts = {max(counts)}
        require(
            len(counts) == 1 or self.settings.bands,
            f"The images differ in their number of bands: {examples}. "
            f"Choose with --config.data.bands={','.join(map(str, range(1, min(*counts, 3) + 1)))}.",
        )
        numbers = self.settings.band_numbers() or tuple(range(1, min(counts) + 1))
        require(
            max(numbers) <= min(kind.bands for kind in kinds),
            f"data.bands asks for band {max(numbers)}, and {examples}. Bands count from 1.",
        )
        require(self._moments, "The training pairs hold nothing but nodata. Check their nodata value.")
        bands = describe_bands(numbers, min(counts), next(iter(kinds)).dtype, self._moments.values())
        return dataclasses.replace(bands, metadata=self.metadata and self.metadata.select(numbers))

    def encoding(self) -> masks.Encoding:
        """Returns what the labels' values mean. A doubt of that is refused, unless it is accepted."""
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
        if not totals[UNCHANGED] or (
            totals[CHANGED] > 2 * totals[UNCHANGED] and not self.settings.change_values
        ):
            remedy = "Say which value means change with data.change_values. "
            remedy += "If the masks' nodata means unchanged, set data.mask_nodata=unchanged."
            found.append(
                warning("mostly_change", "Most labelled pixels are change, as in inverted masks.", remedy)
            )
        return found

    def _all_values(self) -> Counter[str]:
        return sum(self.values.values(), Counter())

    def require_readable(self) -> None:
        if self.errors:
            first, *others = self.errors
            more = f" `cdjax check` lists {len(others)} more." if others else ""
            raise UserError(f"{first}{more}", first.code, first.file)

    def findings(self, encoding: masks.Encoding | None) -> list[Finding]:
        """The warnings, and then the notes on what was done to the images."""
        found = [*self.refused, *self._remarked("warning")]
        if encoding:
            values = self._all_values()
            if strays := masks.stray_values(values, encoding):
                found.append(warning("stray_values", strays))
            by_class = encoding.totals(values, by_class=True)
            if absent := [name for n, name in enumerate(encoding.classes.names, 1) if not by_class[n]]:
                found.append(
                    warning(
                        "absent_class", f"No label has a pixel of {name_some(absent)}.", "Check data.classes."
                    )
                )
            found += self._doubts(encoding)
        if any(kind.has_transparency for kind in self._kinds):
            remedy = "Alpha is no input unless data.bands names it."
            found.append(Finding("transparency", "Transparent pixels count as nodata.", remedy))
        return found + self._remarked("note")

    def _remarked(self, severity: str) -> list[Finding]:
        found = [
            each._replace(
                remedy=f"{each.remedy} (In {name_some(names, 2)}.)".strip(), file=each.file or names[0]
            )
            for each, names in self._remarks.items()
            if each.severity == severity
        ]
        more = f"{len(found) - _MOST_REMARKS:,} more such lines are left out."
        if len(found) > _MOST_REMARKS:
            found[_MOST_REMARKS:] = [Finding("more", more, severity=severity)]
        return found


def examine(splits: Mapping[str, Sequence[Pair]], settings: SourceSettings) -> DataSummary:
    summary = DataSummary(settings)
    order = sorted(splits, key=lambda split: split in HELD_OUT)
    names = [split for split in order for _ in splits[split]]
    pairs = [pair for split in order for pair in splits[split]]
    summary.has_masks = any(
        isinstance(pair, FilePair) and pair.labeled and isinstance(pair.label, Path) and not pair.unchanged
        for pair in pairs
    )
    for facts, split, pair in zip(survey(pairs), names, pairs, strict=True):
        if isinstance(facts, DifferentSizes) and not pair.labeled:  # No label and no score depends on it.
            summary.refused.append(warning("sizes_differ", f"An unlabelled pair is not used: {facts}"))
        elif isinstance(facts, UserError):
            summary.errors.append(facts.finding)
        else:
            summary.add(split, pair.name, facts)
            summary.digests[pair] = [date.digest for date in facts.dates if date.digest]
    if readable := [
        pair for split, pair in zip(names, pairs, strict=True) if pair.name in summary.extents.get(split, ())
    ]:
        summary.metadata = readable[0].describe()
        scenes = list(
            {pair.scene: dataclasses.replace(pair, window=None, labeled=False) for pair in readable}.values()
        )
        for pair, notes in zip(
            scenes, cached_map("Comparing", lambda pair: pair.scene_notes(), scenes), strict=True
        ):
            if isinstance(notes, UserError):
                summary.errors.append(notes.finding)
            else:
                summary.remark(pair.scene, notes)
    summary.errors = list(dict.fromkeys(summary.errors))
    return summary

"""Sums up a survey of pairs, and judges whether they belong together. `check` and training share it."""

import collections
import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cdjax.data.checks.survey import Facts, survey
from cdjax.data.settings import SourceSettings
from cdjax.errors import UserError, name_some, require
from cdjax.imagery import masks
from cdjax.imagery.bands import Bands, Moments, describe_bands
from cdjax.imagery.pairs import CHANGED, UNCHANGED, DifferentSizes, Pair

HELD_OUT = ("val", "test")


class Extent(NamedTuple):
    height: int
    width: int
    valid_pixels: int
    labeled_pixels: int


class _Kind(NamedTuple):
    bands: int
    has_transparency: bool
    dtype: str


@dataclasses.dataclass
class Findings:
    settings: SourceSettings
    errors: list[str] = dataclasses.field(default_factory=list)
    refused: list[str] = dataclasses.field(default_factory=list)
    extents: dict[str, dict[str, Extent]] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(dict)
    )
    """By split and name, of the pairs that could be read."""
    values: dict[str, Counter[str]] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(Counter)
    )
    _kinds: dict[_Kind, str] = dataclasses.field(default_factory=dict)
    _moments: dict[int, Moments] = dataclasses.field(default_factory=dict)
    _first_seen: dict[str, tuple[str, str]] = dataclasses.field(default_factory=dict)
    _repeats: dict[tuple[str, str], dict[str, str]] = dataclasses.field(default_factory=dict)
    _warped: list[str] = dataclasses.field(default_factory=list)

    def add(self, split: str, name: str, facts: Facts) -> None:
        valid_pixels = facts.dates[0].moments.pixels
        self.extents[split][name] = Extent(*facts.outline[:2], valid_pixels, sum(facts.values.values()))
        self.values[split].update(facts.values)
        if facts.outline.warped:
            self._warped.append(name)
        for date in facts.dates:
            self._kinds.setdefault(_Kind(date.bands, date.has_transparency, date.dtype), name)
            if split not in HELD_OUT and valid_pixels:
                earlier = self._moments.get(date.bands)
                self._moments[date.bands] = earlier.merge(date.moments) if earlier else date.moments
            if date.digest:
                first_split, first_name = self._first_seen.setdefault(date.digest, (split, name))
                if first_split != split and {first_split, split} & set(HELD_OUT):
                    self._repeats.setdefault((first_split, split), {})[name] = first_name

    def bands(self) -> Bands:
        kinds = self._kinds
        examples = "; ".join(
            f"{name} has {kind.bands} of {kind.dtype}" for kind, name in list(kinds.items())[:4]
        )
        require(
            len({kind.dtype for kind in kinds}) == 1,
            f"The images' bands differ in number type: {examples}. Convert them to one type and range.",
        )
        counts = {kind.bands - kind.has_transparency for kind in kinds}
        if len(counts) > 1 and len({kind.bands for kind in kinds}) == 1:
            counts = {max(counts)}
        require(
            len(counts) == 1 or self.settings.bands,
            f"The images differ in their number of bands: {examples}. Choose with --config.data.bands=1,2,3.",
        )
        numbers = self.settings.band_numbers() or tuple(range(1, min(counts) + 1))
        require(
            max(numbers) <= min(kind.bands for kind in kinds),
            f"data.bands asks for band {max(numbers)}, and {examples}. Bands count from 1.",
        )
        require(self._moments, "The training pairs hold nothing but nodata. Check their nodata value.")
        return describe_bands(numbers, min(counts), next(iter(kinds)).dtype, self._moments.values())

    def encoding(self) -> masks.Encoding:
        return masks.infer_encoding(self._all_values(), *self.settings.named_values())

    def _all_values(self) -> Counter[str]:
        return sum(self.values.values(), Counter())

    def notes(self) -> list[str]:
        """What was done to the images, which is no fault of theirs."""
        notes = []
        if self._warped:
            notes.append(
                f"The later date is warped onto the earlier one's grid in {name_some(self._warped, 3)}."
            )
        if any(kind.has_transparency for kind in self._kinds):
            notes.append("Transparent pixels count as nodata. Alpha is no input unless data.bands names it.")
        return notes

    def warnings(self, encoding: masks.Encoding | None) -> list[str]:
        warnings = self.refused + [
            f"{len(names):,} pairs of {split} repeat an image of {first_split}, which flatters the scores: "
            f"{name_some([f'{name} = {first}' for name, first in names.items()], 3)}."
            for (first_split, split), names in self._repeats.items()
        ]
        if encoding:
            values = self._all_values()
            if strays := masks.stray_values(values, encoding):
                warnings.append(strays)
            totals = encoding.totals(values)
            if totals[CHANGED] > 2 * totals[UNCHANGED]:
                warnings.append(
                    "Most labelled pixels are change. If the masks are inverted, set data.change_values."
                )
        return warnings


def examine(splits: Mapping[str, Sequence[Pair]], settings: SourceSettings) -> Findings:
    findings = Findings(settings)
    order = sorted(splits, key=lambda split: split in HELD_OUT)  # So that a repeat is the held-out pair's.
    names = [split for split in order for _ in splits[split]]
    pairs = [pair for split in order for pair in splits[split]]
    for facts, split, pair in zip(survey(pairs), names, pairs, strict=True):
        if isinstance(facts, DifferentSizes) and not pair.labeled:  # No label and no score depends on it.
            findings.refused.append(f"An unlabelled pair is not used: {facts}")
        elif isinstance(facts, UserError):
            findings.errors.append(str(facts))
        else:
            findings.add(split, pair.name, facts)
    findings.errors = list(dict.fromkeys(findings.errors))
    return findings

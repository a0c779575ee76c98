"""Names the files that matching left unused, and doubts a matching that may not be what the user means."""

from collections.abc import Iterator, Sequence

from cdjax.data.discovery import roles, words
from cdjax.data.discovery.matching import Group, Matching
from cdjax.data.discovery.roles import Member
from cdjax.data.discovery.sources import coco_is_not_read
from cdjax.data.discovery.walk import Entry
from cdjax.imagery.readers.images import ARCHIVES, TO_CONVERT
from cdjax.imagery.readers.polygons import COCO
from cdjax.runtime.errors import name_some
from cdjax.runtime.findings import Finding, warning

_BY_PRODUCTS = frozenset({"dsm", "dtm", "dem", "texturing", "textured"})
"""Photogrammetry leaves these beside its orthophoto."""


def describe_unread(entries: Sequence[Entry]) -> str:
    """Returns a line on files that cannot be read, or nothing if there are none."""
    names = list(map(str, entries))
    packed = [name for name in names if name.lower().endswith(ARCHIVES)]
    coco = [str(entry) for entry in entries if entry.kind == COCO]
    lines = []
    if packed:
        lines.append(f"These are archives: {name_some(packed)}. Unpack them.")
    if coco:
        lines.append(coco_is_not_read(name_some(coco)))
    if others := [name for name in names if name not in {*packed, *coco}]:
        lines.append(f"These are empty, or in a format that is not read: {name_some(others)}. {TO_CONVERT}")
    return " ".join(lines)


def why_unpaired(root: object, entries: Sequence[Entry], matching: Matching, unread: str) -> str:
    """Returns the refusal of a folder in which no pair was found, or nothing if it holds no images."""
    labels = {each.entry for each in matching.orphans if each.role not in words.DATES}
    images = [entry for entry in entries if entry not in labels and not entry.is_vector]
    if dates := roles.many_dates(images):
        return f"{root} has {_too_many(dates)} {_choosing(dates[0], dates[-1])}"
    names = name_some(list(map(str, images)))
    unpaired = (
        f"No file in {root} has a partner of its name at the other date: {names}. "
        "Put the dates in folders such as A and B under the same names, give patterns for them as "
        "data.before and data.after, list the pairs in a manifest.csv, or join each date's sheets in a VRT."
    )
    return f"{unread} {unpaired}".strip() if images else unread


def findings(entries: Sequence[Entry], matching: Matching, patterns: dict[str, str]) -> Iterator[Finding]:
    groups, orphans = matching.groups, matching.orphans
    used = {member.entry for group in groups for member in group.values()}
    others = [entry for entry in entries if entry not in used]
    if patterns.keys().isdisjoint(words.DATES):
        yield from _of_series(groups, others)
        yield from _of_by_products(groups)
    if lost := [each for each in orphans if each.role not in patterns and _belongs_to_a_label(each, groups)]:
        cause = f"{name_some([str(each.entry) for each in lost])} may belong to the labels, and fits no pair."
        remedy = f"Merge it into them, move it away, or choose with --config.data.{lost[0].role}=PATTERN."
        yield warning("unused_label", cause, remedy)

    named = {
        each.entry for each in orphans if not (each.role == words.LABEL and each.entry.kind == "polygons")
    }
    if unpaired := [str(entry) for entry in others if entry in named]:
        cause = f"Files that belong to no pair are not used: {name_some(unpaired)}."
        yield warning(
            "no_partner",
            cause,
            "Check their names, or give patterns as data.label, data.before and data.after.",
        )
    if words.LABEL not in patterns and (
        unplaced := [
            str(entry) for entry in others if entry not in named and (entry.is_vector or not patterns)
        ]
    ):
        cause = f"Files that are neither a date nor the label are not used: {name_some(unplaced)}."
        yield warning("no_role", cause, "If one marks change, name it with --config.data.label=FILE.")


def _of_series(groups: list[Group], others: list[Entry]) -> Iterator[Finding]:
    """Doubts a pair of two among many dates, which arises where the rest of their names agrees by chance."""
    unpaired = [entry for entry in others if not entry.is_vector]
    paired = [group[date].entry for group in groups for date in words.DATES]
    if not (unpaired and (dates := roles.many_dates([*paired, *unpaired], once_each=True))):
        return
    depth = len(dates[0].partition("/*")[0].split("/"))
    series = {date.partition("/*")[0] for date in dates}

    def dates_of(*some: Entry) -> set[str]:
        return series & {"/".join((*entry.folders, entry.name)[:depth]) for entry in some}

    if dates_of(*unpaired) and any(
        len(dates_of(*two)) == 2 for two in zip(paired[::2], paired[1::2], strict=True)
    ):
        yield warning("many_dates", f"There are {_too_many(dates)}", _choosing(dates[0], dates[-1]))


def _of_by_products(groups: list[Group]) -> Iterator[Finding]:
    names = [group[words.BEFORE].name for group in groups]
    extras = [name for name in names if not _BY_PRODUCTS.isdisjoint(words.split_words(name))]
    if 0 < len(extras) < len(names):
        likeliest = min(
            (group for group, name in zip(groups, names, strict=True) if name not in extras),
            key=lambda group: ("ortho" not in (name := group[words.BEFORE].name.lower()), len(name)),
        )
        cause = f"Elevation models or textures would count as pairs beside the images: {name_some(extras)}."
        yield warning("by_products", cause, _choosing(*(likeliest[date].entry for date in words.DATES)))


def _belongs_to_a_label(orphan: Member, groups: list[Group]) -> bool:
    """Tells whether, without it, ground might be learnt as unchanged that is not."""
    labeled = [group for group in groups if words.LABEL in group]
    if orphan.role in (words.INSPECTED, words.UNCHANGED):
        return any(orphan.role not in group for group in labeled)
    return (
        orphan.role == words.LABEL
        and orphan.entry.kind == "polygons"
        and words.says_change(orphan.entry.stem)
        and any(not (label := group[words.LABEL]).stem and label.place == orphan.place for group in labeled)
    )


def _too_many(dates: list[str]) -> str:
    return f"{len(dates)} dates, and a pair has two: {name_some(dates, 3)}."


def _choosing(before: object, after: object) -> str:
    return f"Choose the dates, as in --config.data.before='{before}' --config.data.after='{after}'."

"""Finds the pairs of a folder by the names of its files, and reports the files that are left over."""

import collections
import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from cdjax.data import answers
from cdjax.data.discovery import roles, words
from cdjax.data.discovery.layout import Found
from cdjax.data.discovery.matching import Group, Matching, match
from cdjax.data.discovery.roles import Member
from cdjax.data.discovery.series import pair_of
from cdjax.data.discovery.sources import coco_is_not_read, make_pair
from cdjax.data.discovery.walk import Entry, walk
from cdjax.data.discovery.worksheets import is_worksheet
from cdjax.imagery import ReadOptions
from cdjax.imagery.readers import polygons, vrt
from cdjax.imagery.readers.images import ARCHIVES, TO_CONVERT
from cdjax.imagery.readers.products import acquired
from cdjax.imagery.readers.provenance import is_own_map, is_sample
from cdjax.runtime import Finding, UserError, name_some, require, warning

_BY_PRODUCTS = frozenset({"dsm", "dtm", "dem", "texturing", "textured"})
"""Photogrammetry leaves these beside its orthophoto."""


def find_pairs(
    root: Path, patterns: dict[str, str], options: ReadOptions, any_label: bool, notes: list[Finding]
) -> tuple[Found, list[Path]]:
    """Returns the pairs, and the worksheets of `cdjax suggest`, which belong to no single pair."""
    area, (entries, unread) = options.aoi, _readable(root, patterns)
    if inner := [str(entry) for entry in entries if entry.name == answers.FILE and entry.folders]:
        cause = f"The answers in {name_some(inner)} are of that folder, and are not used."
        notes.append(warning("inner_answers", cause, "To learn from them, name that folder."))
    if unread:
        notes.append(warning("unread", unread))
    entries = [entry for entry in entries if not (entry.is_vector and _has_another_use(entry, area))]
    worksheets = [entry for entry in entries if entry.is_vector and is_worksheet(entry.path)]
    if words.LABEL not in patterns:
        entries = [entry for entry in entries if entry not in worksheets]

    named = [each for role, pattern in patterns.items() for each in roles.by_pattern(entries, role, pattern)]
    matching = _best_matching(entries, named, any_label)
    used = {member.entry: role for group in matching.groups for role, member in group.items()}
    exempt = {each.entry for each in named} | {entry for entry, role in used.items() if role in words.DATES}
    if maps := {entry: str(entry) for entry in entries if entry not in exempt and is_own_map(entry.path)}:
        cause = f"Maps that cdjax has made are not used as labels: {name_some(list(maps.values()))}."
        remedy = "To train on one that you have corrected, name it with data.label."
        was_label = maps.keys() & used.keys()
        notes.append(warning("prediction", cause, remedy) if was_label else Finding("prediction", cause))
        entries = [entry for entry in entries if entry not in maps]
        matching = _best_matching(entries, named, any_label)
    may_be_series = not matching.groups or (len(matching.groups) == 1 and series(entries, True))
    if may_be_series and patterns.keys().isdisjoint(words.DATES) and (dates := pair_of(root, options, notes)):
        return find_pairs(root, patterns | dates, options, any_label, notes)
    require_pairs(root, entries, matching, unread)
    notes += findings(entries, matching, patterns)

    found = []
    for group in matching.groups:
        files = {role: (member.entry.path, member.layer) for role, member in group.items()}
        found.append((_split(group), make_pair(group[words.BEFORE].name or "scene", files, notes)))
    return sorted(found, key=lambda each: each[1].scene), [entry.path for entry in worksheets]


def _readable(root: Path, patterns: dict[str, str]) -> tuple[list[Entry], str]:
    """Returns the files that can be read, and a line on the others. A VRT stands for its sheets."""
    entries, sheets = list(walk(root)), set()
    for entry in entries:
        if entry.name.lower().endswith(".vrt") and not patterns:
            with contextlib.suppress(UserError):  # Reading it reports that.
                sheets |= {path.resolve() for path in vrt.sources(entry.path)}
    if sheets:
        entries = [entry for entry in entries if entry.path.resolve() not in sheets]
    if unread := [entry for entry in entries if not entry.is_read]:
        for role, pattern in patterns.items():
            named = [each.entry for each in roles.by_pattern(entries, role, pattern)]
            require(any(each.is_read for each in named), describe_unread(named))
    return [entry for entry in entries if entry.is_read], describe_unread(unread)


def _has_another_use(entry: Entry, area: polygons.Layer | None) -> bool:
    """Tells whether a file of polygons holds answers, sample points, or only the area of interest."""
    if entry.name == answers.FILE or is_sample(entry.path):
        return True
    return area is not None and len(polygons.layers(area.path)) == 1 and entry.path.samefile(area.path)


def _best_matching(entries: list[Entry], named: list[roles.Member], any_label: bool) -> Matching:
    """Matches by the reading of the names that explains the most files. Patterns settle their own roles."""
    taken, settled = {member.entry for member in named}, {member.role for member in named}
    best, most = Matching([], [], []), (-1, 0)
    for reading in roles.readings([entry for entry in entries if entry not in taken]):
        members = [*named, *(member for member in reading if member and member.role not in settled)]
        # Names that match under an earlier reading are not overruled by footprints.
        matching = match(members, by_ground=not best.groups, any_label=any_label)
        explained = sum(map(len, matching.groups))
        labeled = sum(words.LABEL in group or words.CLASS_MAPS[0] in group for group in matching.groups)
        if (explained, labeled) > most:
            best, most = matching, (explained, labeled)
        if explained >= len(entries) and labeled:
            break
    return best


def _split(group: Group) -> str | None:
    """Returns the split that the innermost folder names. A file "test_1" says nothing of its split."""
    folders = (folder for member in group.values() for folder in reversed(member.entry.folders))
    return next(filter(None, map(words.split_of, folders)), None)


def describe_unread(entries: Sequence[Entry]) -> str:
    """Returns a line on files that cannot be read, or nothing if there are none."""
    packed = [str(entry) for entry in entries if entry.name.lower().endswith(ARCHIVES)]
    coco = [str(entry) for entry in entries if entry.kind == polygons.COCO]
    lines = []
    if packed:
        lines.append(f"These are archives: {name_some(packed)}. Unpack them.")
    if coco:
        lines.append(coco_is_not_read(name_some(coco)))
    if others := [name for name in map(str, entries) if name not in {*packed, *coco}]:
        lines.append(f"These are empty, or in a format that is not read: {name_some(others)}. {TO_CONVERT}")
    return " ".join(lines)


def require_pairs(root: object, entries: Sequence[Entry], matching: Matching, unread: str) -> None:
    """Refuses a folder in which files are rivals, or whose images form no pair."""
    for rivals in matching.rivals:
        names, role = name_some([str(each.entry) for each in rivals]), rivals[0].role
        remedy = f"Remove one, merge them, or choose with --config.data.{role}=PATTERN."
        raise UserError(f"{names} in {root} could each be the same pair's {role}. {remedy}")
    if matching.groups:
        return
    labels = {each.entry for each in matching.orphans if each.role not in words.DATES}
    images = [entry for entry in entries if entry not in labels and not entry.is_vector]
    if dates := series(images):
        raise UserError(f"{root} has {_too_many(dates)} {_choosing(dates[0], dates[-1])}")
    names = name_some(list(map(str, images)))
    unpaired = (
        f"No file in {root} has a partner of its name at the other date: {names}. "
        "Put the dates in folders such as A and B under the same names, give patterns for them as "
        "data.before and data.after, list the pairs in a manifest.csv, or join each date's sheets in a VRT."
    )
    require(not images, f"{unread} {unpaired}".strip())
    require(not unread, unread)


def findings(entries: Sequence[Entry], matching: Matching, patterns: dict[str, str]) -> Iterator[Finding]:
    """Yields the warnings on a matching that has found pairs."""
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

    # Polygons are candidates for a label under any name, so those that are left count as having no role.
    with_role = {each.entry for each in orphans if (each.role, each.entry.kind) != (words.LABEL, "polygons")}
    if unpaired := [str(entry) for entry in others if entry in with_role]:
        cause = f"Files that belong to no pair are not used: {name_some(unpaired)}."
        remedy = "Check their names, or give patterns as data.label, data.before and data.after."
        yield warning("no_partner", cause, remedy)
    roleless = [str(each) for each in others if each not in with_role and (each.is_vector or not patterns)]
    if roleless and words.LABEL not in patterns:
        cause = f"Files that are neither a date nor the label are not used: {name_some(roleless)}."
        yield warning("no_role", cause, "If one marks change, name it with --config.data.label=FILE.")


def series(entries: Sequence[Entry], once_each: bool = False) -> list[str]:
    """Returns a pattern for each date, in order, where files or folders are of more than two.

    With `once_each`, several sites that share their dates are no such series.
    """
    families: dict[tuple, dict[str, tuple[str, str]]] = collections.defaultdict(dict)
    for entry in entries:
        parts = (*entry.folders, entry.name)
        for depth, part in enumerate(parts):
            if date := words.DATE.search(part):
                # Satellites and versions differ within a series, so only the form of a name's start counts.
                family = *parts[:depth], re.sub(r"[^\W_]", "x", part[: date.start()])
                pattern = "/".join(parts[: depth + 1]) + "/*" * (len(parts) - depth - 1)
                families[family][part] = acquired(part) or "".join(words.DATE.findall(part)), pattern
                break
    for its in families.values():
        if len(by_day := dict(its.values())) > 2 and (len(by_day) > 0.9 * len(its) or not once_each):
            return [by_day[day] for day in sorted(by_day)]
    return []


def _of_series(groups: list[Group], others: list[Entry]) -> Iterator[Finding]:
    """Warns where two dates of a series were paired, because the rest of their names agrees by chance."""
    unpaired = [entry for entry in others if not entry.is_vector]
    paired = [group[date].entry for group in groups for date in words.DATES]
    if not (unpaired and (dates := series([*paired, *unpaired], once_each=True))):
        return
    depth = len(dates[0].partition("/*")[0].split("/"))
    names = {date.partition("/*")[0] for date in dates}

    def dates_of(*some: Entry) -> set[str]:
        return names & {"/".join((*entry.folders, entry.name)[:depth]) for entry in some}

    if dates_of(*unpaired) and any(len(dates_of(*paired[n : n + 2])) == 2 for n in range(0, len(paired), 2)):
        yield warning("many_dates", f"There are {_too_many(dates)}", _choosing(dates[0], dates[-1]))


def _of_by_products(groups: list[Group]) -> Iterator[Finding]:
    """Warns where a drone project's elevation models or textures were paired like its images."""
    names = [group[words.BEFORE].name for group in groups]
    extras = [name for name in names if not _BY_PRODUCTS.isdisjoint(words.split_words(name))]
    if extras and (images := [name for name in names if name not in extras]):
        name = min(images, key=lambda name: ("ortho" not in name.lower(), len(name)))
        dates = (groups[names.index(name)][date].entry for date in words.DATES)
        cause = f"Elevation models or textures would count as pairs beside the images: {name_some(extras)}."
        yield warning("by_products", cause, _choosing(*dates))


def _belongs_to_a_label(orphan: Member, groups: list[Group]) -> bool:
    """Tells whether leaving this file out might make changed or unseen ground count as unchanged."""
    labeled = [group for group in groups if words.LABEL in group]
    if orphan.role in words.COVERAGE:
        return any(orphan.role not in group for group in labeled)
    is_polygons = (orphan.role, orphan.entry.kind) == (words.LABEL, "polygons")
    places = (group[words.LABEL].place for group in labeled if not group[words.LABEL].stem)
    return is_polygons and words.says_change(orphan.entry.stem) and orphan.place in places


def _too_many(dates: list[str]) -> str:
    return f"{len(dates)} dates, and a pair has two: {name_some(dates, 3)}."


def _choosing(before: object, after: object) -> str:
    return f"Choose the dates, as in --config.data.before='{before}' --config.data.after='{after}'."

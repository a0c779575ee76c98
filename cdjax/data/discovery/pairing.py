"""Finds the pairs of a folder by the names of its files."""

import contextlib
from pathlib import Path

from cdjax.data import answers
from cdjax.data.discovery import leftovers, roles, words
from cdjax.data.discovery.layout import Found
from cdjax.data.discovery.matching import Group, Matching, match
from cdjax.data.discovery.series import pair_of
from cdjax.data.discovery.sources import make_pair
from cdjax.data.discovery.walk import Entry, walk
from cdjax.data.discovery.worksheets import is_worksheet
from cdjax.imagery.options import ReadOptions
from cdjax.imagery.readers import polygons, vrt
from cdjax.imagery.readers.provenance import is_own_map, is_sample
from cdjax.runtime.errors import Finding, UserError, name_some, require, warning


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
    may_be_series = not matching.groups or (len(matching.groups) == 1 and leftovers.series(entries, True))
    if may_be_series and patterns.keys().isdisjoint(words.DATES) and (dates := pair_of(root, options, notes)):
        return find_pairs(root, patterns | dates, options, any_label, notes)
    leftovers.require_pairs(root, entries, matching, unread)
    notes += leftovers.findings(entries, matching, patterns)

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
            require(any(each.is_read for each in named), leftovers.describe_unread(named))
    return [entry for entry in entries if entry.is_read], leftovers.describe_unread(unread)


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

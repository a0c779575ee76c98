"""Joins files into pairs by their names or, failing that, by their ground. Their order never counts."""

import collections
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import NamedTuple

from cdjax.data.discovery import words
from cdjax.data.discovery.footprints import same_sheets
from cdjax.data.discovery.roles import Member
from cdjax.imagery.readers import polygons

Group = dict[str, Member]
"""The files of one pair, by role."""

# From strict to lenient. Each is tried on what the earlier ones left.
_KEYS: tuple[Callable[[Member], Hashable], ...] = (
    lambda member: member.name,
    lambda member: member.essence(member.role),
    lambda member: member.essence(),
)


class Matching(NamedTuple):
    groups: list[Group]
    orphans: list[Member]
    rivals: list[list[Member]]
    """Files that claim the same role in the same pair."""


def match(
    members: Iterable[Member], path_of: Callable[[Member], Path] | None = None, trusts: bool = False
) -> Matching:
    """With `path_of`, it may open the images. If it `trusts`, a label's name need not say that it is one."""
    by_role = _grouped(members, lambda member: member.role)
    groups: list[Group] = []
    rivals: list[list[Member]] = []
    dates = by_role[words.BEFORE] + by_role[words.AFTER]
    for key in _KEYS:
        unmatched = []
        for candidates in _grouped(dates, key).values():
            roles = _grouped(candidates, lambda member: member.role)
            if len(roles) == len(candidates) == 2:
                groups.append({member.role: member for member in candidates})
            elif len(roles) == 2 and key is _KEYS[0]:
                rivals.append(max(roles.values(), key=len))
            else:
                unmatched += candidates
        dates = unmatched
    if not groups and sorted(member.role for member in dates) == [words.AFTER, words.BEFORE]:
        groups, dates = [{member.role: member for member in dates}], []
    earlier, later = by_role[words.BEFORE], by_role[words.AFTER]
    if path_of and earlier and later and not (groups or rivals):
        found = same_sheets(list(map(path_of, earlier)), list(map(path_of, later)))
        groups = [{words.BEFORE: earlier[one], words.AFTER: later[other]} for one, other in found]
        paired = {member for group in groups for member in group.values()}
        dates = [member for member in dates if member not in paired]

    orphans = dates
    for role in (words.LABEL, words.UNCHANGED, words.INSPECTED, *words.CLASS_MAPS):
        orphans += _attach(groups, by_role[role], rivals, trusts or role != words.LABEL)
    return Matching(groups, orphans, rivals)


def _attach(
    groups: list[Group], labels: list[Member], rivals: list[list[Member]], trusts: bool
) -> list[Member]:
    """Gives each group the label that bears its name, and returns those that are left over."""
    if not labels:
        return []
    role = labels[0].role
    known = {
        word for group in groups for date in words.DATES for word in words.split_words(str(group[date].entry))
    }
    doubtful = {} if trusts else dict.fromkeys(label for label in labels if _is_doubtful(label, known))
    labels = [label for label in labels if label not in doubtful]
    for key in (*_KEYS, _from_one_folder_up):
        waiting = collections.defaultdict(list)
        for group in groups:
            if role not in group:
                waiting[key(group[words.BEFORE])].append(group)
        left_over = []
        for name, candidates in _grouped(labels, key).items():
            if len(waiting[name]) != 1:
                left_over += candidates
                continue
            rank = min(candidate.rank for candidate in candidates)
            best = [candidate for candidate in candidates if candidate.rank == rank]
            waiting[name][0][role] = best[0]
            if len(best) > 1:
                rivals.append(best)
        labels = left_over

    # What has coordinates, or has no other pair to belong to, needs no matching name.
    waiting_groups = [group for group in groups if role not in group]
    if waiting_groups == groups and labels and (len(groups) == 1 or all(map(_is_shared, labels))):
        if len(labels) > 1:
            rivals.append(labels)
        for group in groups:
            group[role] = labels[0]
        labels = []
    return [*labels, *doubtful]


def _is_doubtful(label: Member, of_dates: set[str]) -> bool:
    """Tells whether its name says nothing of change, or also something else, as "water_mask" does."""
    entry = label.entry
    own = [word for word in words.split_words(str(entry)) if word not in of_dates]
    if label.is_named or entry.kind == polygons.DRAWING or words.says_change(" ".join([*own, entry.stem])):
        return False
    if entry.is_vector and words.LABEL not in map(words.role_of, (entry.stem, *entry.folders[-1:])):
        return True
    return any(word.isalpha() for word in set(label.essence()) - of_dates - words.SPLIT_OF.keys())


def _from_one_folder_up(member: Member) -> Hashable:
    """A labelling tool's masks lie in a folder of its own, within the one that they were unpacked into."""
    is_nested = member.depth and member.role not in (words.BEFORE, words.AFTER)
    return (member._replace(place=member.place.rpartition("/")[0]) if is_nested else member).essence()


def _is_shared(label: Member) -> bool:
    return label.entry.kind == "polygons" or (
        not label.name and label.entry.name.lower().endswith((".tif", ".tiff"))
    )


def _grouped(items: Iterable, key: Callable) -> collections.defaultdict[Hashable, list]:
    groups = collections.defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups

"""Joins files into pairs by their names, never by their order."""

import collections
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

from cdjax.data.discovery import words
from cdjax.data.discovery.roles import Member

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


def match(members: Iterable[Member]) -> Matching:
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

    orphans = dates
    for role in (words.LABEL, words.UNCHANGED, words.INSPECTED, *words.CLASS_MAPS):
        orphans += _attach(groups, by_role[role], rivals)
    return Matching(groups, orphans, rivals)


def _attach(groups: list[Group], labels: list[Member], rivals: list[list[Member]]) -> list[Member]:
    """Gives each group the label that bears its name, and returns those that are left over."""
    if not labels:
        return []
    role = labels[0].role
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
        return []
    return labels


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

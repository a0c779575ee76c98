"""Says what each file is (which date, or a label), and what it shares with the other files of its pair."""

import collections
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cdjax.data.discovery import words
from cdjax.data.discovery.walk import Entry
from cdjax.imagery.readers import polygons
from cdjax.imagery.readers.products import acquired
from cdjax.runtime.errors import require


class Member(NamedTuple):
    """A file with a role in a pair."""

    entry: Entry
    role: str
    place: str
    """Its folders, without the word that gave the role."""
    stem: str
    """Its stem, or what a pattern's wildcards matched."""
    rank: int = 0
    """Of two candidates, the lower rank wins: `label` over `label_rgb`."""
    layer: str | None = None
    dated: bool = False
    """Whether a date in its stem may differ from that of its pair's other files."""
    depth: int = 0
    """How many folders lie between it and the one that gave its role."""
    is_named: bool = False
    """Whether a user's pattern gave its role."""

    def essence(self, role: str | None = None) -> tuple[str, ...]:
        """The words of its name but for filler, and for the words of one role or of all."""

        def tells_apart(word: str) -> bool:
            its_role = words.role_of_word(word) or words.role_of_word(word, from_zero=True)
            is_role_word = its_role and (
                role is None or role in (its_role, words.role_of_word(word, from_zero=True))
            )
            return not is_role_word and word not in words.FILLER

        stem = _undated(self.stem) if self.dated else self.stem
        return tuple(filter(tells_apart, (*words.split_words(self.place), *words.split_words(stem))))

    @property
    def name(self) -> str:
        return "/".join(filter(None, (self.place, self.stem)))


def readings(entries: Sequence[Entry]) -> Iterator[list[Member]]:
    """The ways to read roles, likeliest first: by products, folders, file names, dates, numbers."""
    names = {folder for entry in entries for folder in entry.folders}
    from_zero, sites = _counts_from_zero(names), _sites(entries)
    if products := _by_product(entries):
        labels = (
            _by_name(entry, False) or _by_folder(entry, False)
            for entry in entries
            if not acquired(entry.name)
        )
        yield products + [
            member for member in labels if member and member.role not in (words.BEFORE, words.AFTER)
        ]
    yield [
        member
        for entry in entries
        if (
            member := (entry.folders not in sites and _by_folder(entry, from_zero))
            or _by_name(entry, from_zero)
        )
    ]
    from_zero = _counts_from_zero(names | {entry.stem for entry in entries})
    yield [
        member for entry in entries if (member := _by_name(entry, from_zero) or _by_folder(entry, from_zero))
    ]
    yield _by_date(entries)
    yield _by_number(entries)
    yield _by_second_folder(entries, names)


def _sites(entries: Sequence[Entry]) -> set[tuple[str, ...]]:
    """The folders whose own files are called before and after. In "site_A", the A then is no date."""
    dates = collections.defaultdict(set)
    for entry in entries:
        for word in {"before", "after", "pre", "post"}.intersection(words.split_words(entry.stem)):
            dates[entry.folders].add(words.role_of_word(word))
    return {folders for folders, roles in dates.items() if len(roles) == 2}


def _by_product(entries: Sequence[Entry]) -> list[Member]:
    """Two products in one folder, or the only two, in the order of their acquisition."""
    named = [entry for entry in entries if entry.kind == "image" and acquired(entry.name)]
    places, are_apart = (
        collections.defaultdict(list),
        len({entry.folders for entry in named}) == len(named) == 2,
    )
    for entry in named:
        if not any(words.role_of(folder) and not acquired(folder) for folder in entry.folders[-1:]):
            places["" if are_apart else "/".join(entry.folders)].append(entry)
    return [
        Member(entry, role, place, "")
        for place, two in places.items()
        if len(two) == 2
        for entry, role in zip(
            sorted(two, key=lambda each: acquired(each.name) or ""), words.ROLES, strict=False
        )
    ]


def _by_number(entries: Sequence[Entry]) -> list[Member]:
    """ "x_1" and "x_2", where there is no "x_3"."""
    members, families = [], collections.defaultdict(dict)  # type: ignore[var-annotated]
    for entry in entries:
        if (member := _by_name(entry, False)) and member.role not in (words.BEFORE, words.AFTER):
            members.append(member)
        elif match := re.fullmatch(r"(.*?)[_\- ]?(\d+)", entry.stem):
            families["/".join(entry.folders), match[1]][match[2]] = entry
    for (place, stem), numbered in families.items():
        if numbered.keys() == {"1", "2"}:
            members += [
                Member(numbered[number], role, place, stem)
                for number, role in zip("12", words.ROLES, strict=False)
            ]
    return members


def _by_second_folder(entries: Sequence[Entry], names: set[str]) -> list[Member]:
    """Takes "images" beside "images2", as ArcGIS exports them, for "images1"."""
    first = {name: f"{name}1" for name in names if f"{name}2" in names and not words.role_of(name)}
    return [
        member._replace(entry=entry)
        for entry in (entries if first else ())
        if (
            member := _by_folder(entry._replace(folders=tuple(first.get(f, f) for f in entry.folders)), False)
            or _by_name(entry, False)
        )
    ]


def _counts_from_zero(names: set[str]) -> bool:
    return any(
        word.endswith("0") and words.role_of_word(word, from_zero=True)
        for name in names
        for word in words.split_words(name)
    )


def _without_roles(name: str, from_zero: bool) -> str:
    kept = [
        word
        for word in words.split_words(name)
        if not words.role_of_word(word, from_zero) and word not in words.FILLER
    ]
    return "_".join(kept)


def _by_folder(entry: Entry, from_zero: bool) -> Member | None:
    for depth, folder in reversed(list(enumerate(entry.folders))):
        role, rest = words.role_of(folder, from_zero), _without_roles(folder, from_zero)
        if class_map := words.class_map_of(folder):
            role, rest = class_map, ""
        if role == words.LABEL and words.is_other_mask(folder):
            return None
        if role and entry.kind in ("image", polygons.DRAWING):
            place = "/".join(filter(None, (*entry.folders[:depth], rest, *entry.folders[depth + 1 :])))
            # LabelMe saves a drawing beside the image that it was made on.
            return Member(
                entry,
                words.LABEL if entry.is_vector else role,
                place,
                entry.stem,
                rank=bool(rest),
                depth=len(entry.folders) - depth - 1,
            )
    return None


def _by_name(entry: Entry, from_zero: bool) -> Member | None:
    if entry.kind == "image" and (class_map := words.class_map_of(entry.stem)):
        return Member(entry, class_map, "/".join(entry.folders), "")
    role = words.role_of(entry.stem, from_zero)
    if entry.is_vector and role not in (words.UNCHANGED, words.INSPECTED):
        of_folder = words.role_of(entry.folders[-1]) if entry.folders else None
        may_be_anything = entry.kind != polygons.DRAWING and not entry.name.lower().endswith(
            (".gpkg", ".geojson", ".shp")
        )
        if of_folder in (words.UNCHANGED, words.INSPECTED):
            role = of_folder
        else:
            role = words.LABEL if words.LABEL in (role, of_folder) or not may_be_anything else None
    if role == words.LABEL and words.is_other_mask(entry.stem):
        return None
    stem = "" if words.is_only_role(entry.stem) else entry.stem
    return Member(entry, role, "/".join(entry.folders), stem) if role else None


def _by_date(entries: Sequence[Entry]) -> list[Member]:
    """Two siblings with dates in their names are the earlier and the later one. The rest may be labels."""
    members, undecided = [], []
    for entry in entries:
        member = _by_name(entry, False) or _by_folder(entry, False)
        if member and member.role not in (words.BEFORE, words.AFTER):
            members.append(member._replace(dated=True))
        else:
            undecided.append(entry)

    def dated_parts(entry: Entry) -> list[tuple[tuple[str, ...], str]]:
        """Each dated name on the path, after what it has in common with its sibling."""
        parts = (*entry.folders, entry.stem)
        return [
            ((*parts[:depth], _undated(part)), part)
            for depth, part in enumerate(parts)
            if words.DATE.search(part)
        ]

    siblings = collections.defaultdict(set)
    for entry in undecided:
        for family, part in dated_parts(entry):
            siblings[family].add(part)
    for entry in undecided:
        for family, part in dated_parts(entry):
            if len(siblings[family]) == 2:
                role = words.BEFORE if part == min(siblings[family]) else words.AFTER
                folders = [_undated(folder) if folder == part else folder for folder in entry.folders]
                members.append(Member(entry, role, "/".join(filter(None, folders)), entry.stem, dated=True))
                break
    return members


def many_dates(entries: Sequence[Entry], once_each: bool = False) -> list[str]:
    """Returns a pattern for each date, in order, where files or folders are of more than two.

    With `once_each`, several sites that share their dates are no such series.
    """
    families = collections.defaultdict(dict)  # type: ignore[var-annotated]
    for entry in entries:
        parts = (*entry.folders, entry.name)
        for depth, part in enumerate(parts):
            if date := words.DATE.search(part):
                # Satellites and versions differ within a series, so only the form of a name's start counts.
                family = *parts[:depth], re.sub(r"[^\W_]", "x", part[: date.start()])
                day = acquired(part) or "".join(words.DATE.findall(part))
                families[family][part] = day, "/".join((*parts[: depth + 1], *"*" * (len(parts) - depth - 1)))
                break
    for its in families.values():
        if len(by_day := dict(its.values())) > 2 and (len(by_day) > 0.9 * len(its) or not once_each):
            return [by_day[day] for day in sorted(by_day)]
    return []


def _undated(name: str) -> str:
    return words.DATE.sub("", name).strip("_- ")


def by_pattern(entries: Sequence[Entry], role: str, pattern: str) -> list[Member]:
    """The files that match. `*` stays within a name, `**/` spans folders, and `:NAME` picks a layer."""
    glob, layer = polygons.split_layer(pattern.replace("\\", "/").removeprefix("./").rstrip("/"))
    wildcards = {"**/": "((?:[^/]+/)*)", "*": "([^/]*)", "?": "([^/])"}
    expression = "".join(wildcards.get(part, re.escape(part)) for part in re.split(r"(\*\*/|\*|\?)", glob))
    members = []
    for entry in entries:
        if match := re.fullmatch(expression, str(entry), re.IGNORECASE):
            # A wildcard that stands for the suffix says nothing about the pair.
            stem_end = len(str(entry)) - len(entry.name) + len(entry.stem)
            parts = (
                str(entry)[slice(*(min(edge, stem_end) for edge in match.span(group)))]
                for group in range(1, match.re.groups + 1)
            )
            place, _, stem = "/".join(filter(None, (part.strip("/") for part in parts))).rpartition("/")
            members.append(Member(entry, role, place, stem, layer=layer, is_named=True))
    if not members and any(
        re.fullmatch(expression, "/".join(each.folders), re.IGNORECASE) for each in entries
    ):
        return by_pattern(entries, role, f"{glob}/*")
    require(members, f"data.{role} is '{pattern}', which matches no file under data.root. Check the pattern.")
    return members

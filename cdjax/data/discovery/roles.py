"""Reads from a file's path its role (a date, a label...) and the name that it shares with its pair."""

import collections
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from cdjax.data.discovery import words
from cdjax.data.discovery.walk import Entry
from cdjax.imagery.readers import polygons
from cdjax.imagery.readers.products import acquired
from cdjax.runtime import require

_LABEL_SUFFIXES = (".gpkg", ".geojson", ".shp")
"""Polygons in these formats are candidates for a label under any name."""


class Member(NamedTuple):
    """A member is a file with a role in a pair."""

    entry: Entry
    role: str
    place: str
    """Holds its folders, without the word that gave the role."""
    stem: str
    rank: int = 0
    """Of two candidates, the lower rank wins: `label` over `label_rgb`."""
    layer: str | None = None
    dated: bool = False
    """A date in its stem is ignored when names are compared."""
    is_nested: bool = False
    """It lies in a subfolder of the one that gave its role."""
    is_named: bool = False
    """A user's pattern gave its role."""

    @property
    def name(self) -> str:
        return "/".join(filter(None, (self.place, self.stem)))

    def keywords(self, without: Sequence[str] = words.ROLES) -> tuple[str, ...]:
        """Returns the words of its name, but for filler and the words that stand for those roles."""
        stem = _undated(self.stem) if self.dated else self.stem
        return tuple(
            word
            for word in (*words.split_words(self.place), *words.split_words(stem))
            if word not in words.FILLER
            and not any(words.role_of_word(word, from_zero) in without for from_zero in (False, True))
        )


def readings(entries: Sequence[Entry]) -> Iterator[Iterable[Member | None]]:
    """Yields each way to give the files their roles, the likeliest first. None is a file without a role."""
    if products := list(_by_product(entries)):
        yield products + _labels(_by_path(entry) for entry in entries if not acquired(entry.name))
    folders = {folder for entry in entries for folder in entry.folders}
    yield _by_folders_first(entries, _counts_from_zero(folders))
    from_zero = _counts_from_zero(folders | {entry.stem for entry in entries})
    yield [_by_path(entry, from_zero) for entry in entries]
    yield _by_date(entries)
    yield _by_number(entries)
    yield _by_second_folder(entries, folders)


def _by_product(entries: Sequence[Entry]) -> Iterator[Member]:
    """Orders by their day two satellite products that share a folder, or that are the only two."""
    products = [entry for entry in entries if entry.kind == "image" and acquired(entry.name)]
    places = collections.defaultdict(list)
    are_apart = len({entry.folders for entry in products}) == len(products) == 2
    for entry in products:
        if not words.role_of(entry.folder) or acquired(entry.folder):
            places["" if are_apart else entry.place].append(entry)
    for place, its in places.items():
        if len(its) == 2:
            before, after = sorted(its, key=lambda each: acquired(each.name) or "")
            yield from (Member(before, words.BEFORE, place, ""), Member(after, words.AFTER, place, ""))


def _by_folders_first(entries: Sequence[Entry], from_zero: bool) -> Iterator[Member | None]:
    """Goes by the folders, except in one whose files say before and after: the A of "site_A" is no date."""
    dates = collections.defaultdict(set)
    for entry in entries:
        for word in {"before", "after", "pre", "post"}.intersection(words.split_words(entry.stem)):
            dates[entry.folders].add(words.role_of_word(word))
    for entry in entries:
        is_site = len(dates[entry.folders]) == 2
        yield (not is_site and _by_folder(entry, from_zero)) or _by_name(entry, from_zero)


def _by_date(entries: Sequence[Entry]) -> Iterator[Member]:
    """Takes two files or folders whose names differ only in a date for the earlier and the later one."""
    labels = {label.entry: label._replace(dated=True) for label in _labels(map(_by_path, entries))}
    yield from labels.values()
    siblings: dict[tuple[str, ...], set[str]] = collections.defaultdict(set)
    dated_parts = collections.defaultdict(list)
    for entry in entries:
        for depth, part in enumerate((*entry.folders, entry.stem)):
            if entry not in labels and words.DATE.search(part):
                family = siblings[*entry.folders[:depth], _undated(part)]
                family.add(part)
                dated_parts[entry].append((part, family))
    for entry, parts in dated_parts.items():
        for part, family in parts:
            if len(family) == 2:
                role = words.BEFORE if part == min(family) else words.AFTER
                folders = [_undated(folder) if folder == part else folder for folder in entry.folders]
                yield Member(entry, role, "/".join(filter(None, folders)), entry.stem, dated=True)
                break


def _by_number(entries: Sequence[Entry]) -> Iterator[Member]:
    """Takes "x_1" and "x_2" for the two dates, where there is no "x_3"."""
    families: dict[tuple[str, str], dict[str, Entry]] = collections.defaultdict(dict)
    for entry in entries:
        if (member := _by_name(entry)) and member.role not in words.DATES:
            yield member
        elif match := re.fullmatch(r"(.*?)[_\- ]?(\d+)", entry.stem):
            families[entry.place, match[1]][match[2]] = entry
    for name, numbered in families.items():
        if numbered.keys() == {"1", "2"}:
            yield from (Member(numbered["1"], words.BEFORE, *name), Member(numbered["2"], words.AFTER, *name))


def _by_second_folder(entries: Sequence[Entry], folders: set[str]) -> Iterator[Member]:
    """Reads "images" beside "images2", as ArcGIS exports them, as if it were "images1"."""
    first = {name: f"{name}1" for name in folders if f"{name}2" in folders and not words.role_of(name)}
    for entry in entries if first else ():
        renamed = entry._replace(folders=tuple(first.get(name, name) for name in entry.folders))
        if member := _by_folder(renamed) or _by_name(entry):
            yield member._replace(entry=entry)


def _by_path(entry: Entry, from_zero: bool = False) -> Member | None:
    return _by_name(entry, from_zero) or _by_folder(entry, from_zero)


def _by_folder(entry: Entry, from_zero: bool = False) -> Member | None:
    """Gives an image or a drawing the role of its innermost folder that has one."""
    if entry.kind not in ("image", polygons.DRAWING):
        return None
    for depth, folder in reversed(list(enumerate(entry.folders))):
        class_map = words.class_map_of(folder)
        role = class_map or words.role_of(folder, from_zero)
        if role == words.LABEL and words.is_other_mask(folder):
            return None
        if role:
            rest = "" if class_map else "_".join(words.other_words(folder, from_zero))
            above, below = entry.folders[:depth], entry.folders[depth + 1 :]
            place = "/".join(filter(None, (*above, rest, *below)))
            if entry.is_vector:  # LabelMe saves a drawing beside the image that it was made on.
                role = words.LABEL
            return Member(entry, role, place, entry.stem, rank=1 if rest else 0, is_nested=bool(below))
    return None


def _by_name(entry: Entry, from_zero: bool = False) -> Member | None:
    """Gives a file the role that its own name says. For polygons, their folder's name counts too."""
    if entry.kind == "image" and (class_map := words.class_map_of(entry.stem)):
        return Member(entry, class_map, entry.place, "")
    role = words.role_of(entry.stem, from_zero)
    if entry.is_vector:
        said = role, words.role_of(entry.folder)
        is_usual = entry.kind == polygons.DRAWING or entry.name.lower().endswith(_LABEL_SUFFIXES)
        otherwise = words.LABEL if is_usual or words.LABEL in said else None
        role = next((each for each in said if each in words.COVERAGE), otherwise)
    if not role or (role == words.LABEL and words.is_other_mask(entry.stem)):
        return None
    return Member(entry, role, entry.place, entry.stem if words.other_words(entry.stem) else "")


def _labels(members: Iterable[Member | None]) -> list[Member]:
    return [member for member in members if member and member.role not in words.DATES]


def _counts_from_zero(names: set[str]) -> bool:
    """Tells whether a name has a word such as "t0", which makes "t1" the later date."""
    used = (word for name in names for word in words.split_words(name))
    return any(word.endswith("0") and words.role_of_word(word, from_zero=True) for word in used)


def _undated(name: str) -> str:
    return words.DATE.sub("", name).strip("_- ")


def by_pattern(entries: Sequence[Entry], role: str, pattern: str) -> list[Member]:
    """Gives the role to the files that match, and names each by what the wildcards matched.

    `*` stays within a name, `**/` spans folders, and `:NAME` picks a layer. A folder stands for its files.
    """
    glob, layer = polygons.split_layer(pattern.replace("\\", "/").removeprefix("./").rstrip("/"))
    wildcards = {"**/": "((?:[^/]+/)*)", "*": "([^/]*)", "?": "([^/])"}
    expression = "".join(wildcards.get(part, re.escape(part)) for part in re.split(r"(\*\*/|\*|\?)", glob))
    members = []
    for entry in entries:
        if match := re.fullmatch(expression, str(entry), re.IGNORECASE):
            # A wildcard that stands for the suffix says nothing about the pair.
            bare = str(entry)[: len(str(entry)) - len(entry.name) + len(entry.stem)]
            parts = (bare[start:end].strip("/") for start, end in match.regs[1:])
            place, _, stem = "/".join(filter(None, parts)).rpartition("/")
            members.append(Member(entry, role, place, stem, layer=layer, is_named=True))
    if not members and any(re.fullmatch(expression, entry.place, re.IGNORECASE) for entry in entries):
        return by_pattern(entries, role, f"{glob}/*")
    require(members, f"data.{role} is '{pattern}', which matches no file under data.root. Check the pattern.")
    return members

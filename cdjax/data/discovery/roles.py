"""Says what each file is (which date, or a label), and what it shares with the other files of its pair."""

import collections
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cdjax.data.discovery import words
from cdjax.data.discovery.walk import Entry
from cdjax.errors import require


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
    """The ways to read roles from paths, likeliest first: by folders, by file names, by dates."""
    names = {folder for entry in entries for folder in entry.folders}
    from_zero = _counts_from_zero(names)
    yield [
        member for entry in entries if (member := _by_folder(entry, from_zero) or _by_name(entry, from_zero))
    ]
    from_zero = _counts_from_zero(names | {entry.stem for entry in entries})
    yield [
        member for entry in entries if (member := _by_name(entry, from_zero) or _by_folder(entry, from_zero))
    ]
    yield _by_date(entries)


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
        role = words.role_of(folder, from_zero)
        if role and not entry.is_vector:
            rest = _without_roles(folder, from_zero)
            place = "/".join(filter(None, (*entry.folders[:depth], rest, *entry.folders[depth + 1 :])))
            return Member(entry, role, place, entry.stem, rank=bool(rest))
    return None


def _by_name(entry: Entry, from_zero: bool) -> Member | None:
    role = words.role_of(entry.stem, from_zero)
    if entry.is_vector and role not in (words.UNCHANGED, words.INSPECTED):
        role = words.role_of(entry.folders[-1]) if entry.folders else None
        role = role if role in (words.UNCHANGED, words.INSPECTED) else words.LABEL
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


def _undated(name: str) -> str:
    return words.DATE.sub("", name).strip("_- ")


def by_pattern(entries: Sequence[Entry], role: str, pattern: str) -> list[Member]:
    """The files that match. `*` stays within a name, `**/` spans folders, and `:NAME` picks a layer."""
    glob, layer = split_layer(pattern.replace("\\", "/").removeprefix("./").rstrip("/"))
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
            members.append(Member(entry, role, place, stem, layer=layer))
    require(members, f"data.{role} is '{pattern}', which matches no file under data.root. Check the pattern.")
    return members


def split_layer(text: str) -> tuple[str, str | None]:
    match = re.fullmatch(r"(.*\.gpkg):(.+)", text, re.IGNORECASE)
    return (match[1], match[2]) if match else (text, None)

"""From a folder of files to its layout."""

import collections
import contextlib
import dataclasses
import functools
import os
from pathlib import Path

from cdjax.data import answers
from cdjax.data.discovery import leftovers, lists, marks, roles, words
from cdjax.data.discovery.layout import ALL, SPLITS, Layout
from cdjax.data.discovery.manifest import read_manifest
from cdjax.data.discovery.matching import Group, Matching, match
from cdjax.data.discovery.oscd import oscd_pairs
from cdjax.data.discovery.sources import make_pair
from cdjax.data.discovery.walk import Entry, walk
from cdjax.data.discovery.worksheets import is_worksheet
from cdjax.data.settings import SourceSettings
from cdjax.imagery import aoi
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.readers import polygons, vrt
from cdjax.imagery.readers.polygons import Layer, only_layer
from cdjax.imagery.readers.provenance import is_own_map, is_sample
from cdjax.runtime.errors import UserError, name_some, require
from cdjax.runtime.findings import Finding, warning

_MANIFEST = "manifest.csv"


def discover(root: Path, settings: SourceSettings) -> Layout:
    """Returns the layout of a folder or a manifest."""
    warnings: list[Finding] = []
    patterns = {role: pattern for role in words.ROLES if (pattern := getattr(settings, role))}
    area = only_layer(settings.aoi, "data.aoi") if settings.aoi else None
    manifest = root if root.is_file() else root / _MANIFEST
    if root.is_file() or (manifest.is_file() and not patterns):
        root, found = manifest.parent, read_manifest(manifest, warnings)
        worksheets = list(filter(is_worksheet, sorted(root.glob("*.gpkg"))))
    elif not patterns and (found := oscd_pairs(root)):
        worksheets = []
    else:
        found, worksheets = _find_pairs(
            root, patterns, warnings, area, settings.read_options().accepts("doubtful_label")
        )
    require(
        found,
        f"{root} holds no image pairs. Put the dates in folders such as A and B, and masks in label. "
        "For other names, set data.before, data.after and data.label, or write a manifest.csv.",
    )

    found = _with_reading(found, settings, area)
    has_splits = any(split in ("train", "val", "test") for split, _ in found)
    found, waiting = marks.apply_marks(found, root, worksheets, warnings)
    warnings = list(dict.fromkeys(settings.read_options().judged(warnings, str(root))))
    is_marked = any(split in ("train", "val", "test") for split, _ in found)

    splits: dict[str, list] = collections.defaultdict(list)
    for split, pair in found:
        splits[split or ("train" if has_splits else ALL)].append(
            pair.without_label() if split == "unlabeled" else pair
        )

    # Unpacking often wraps a data set, and its lists, in a folder or two.
    inner = Path(
        os.path.commonpath([path for _, pair in (found[0], found[-1]) for path in (pair.before, pair.after)])
    )
    list_files = lists.find_lists(root) or (lists.find_lists(inner) if inner.is_dir() else {})
    index = lists.Index(splits["train" if has_splits else ALL] if list_files else [], root)
    if not has_splits:
        listed = {name: index.read(path) for name, path in list_files.items() if name in SPLITS}
        for name, pairs in listed.items():
            require(pairs or name == "unlabeled", f"{list_files[name]} is empty. Fill it in, or delete it.")
        _split_by_lists(splits, listed, warnings)
    if is_marked:
        splits["train"] += splits.pop(ALL, [])
    if area:
        splits = {split: list(filter(_touches_its_area, pairs)) for split, pairs in splits.items()}
        if not any(splits.values()):
            raise aoi.misses(area, f"every pair of {root}")
    subsets = {
        name: functools.partial(_names, index, path)
        for name, path in list_files.items()
        if name not in SPLITS
    }
    example = _describe(next((pair for _, pair in found if pair.labeled), found[0][1]), root)
    return Layout(
        str(root),
        {split: splits[split] for split in SPLITS if splits.get(split)},
        subsets,
        [each for each in warnings if each.severity != "note"],
        [Finding("first_pair", example), *(each for each in warnings if each.severity == "note")],
        waiting=waiting,
        lists=(manifest, *list_files.values()),
        answers=root / answers.FILE if answers.read_features(root / answers.FILE) else None,
    )


def _touches_its_area(pair: FilePair) -> bool:
    assert pair.options.aoi
    grid = pair.grid()
    return aoi.area_of_interest(pair.options.aoi, grid, pair.before).touches(pair.window or grid.whole)


def _with_reading(found: marks.Found, settings: SourceSettings, area: Layer | None) -> marks.Found:
    """All pairs are read in the bands and units of the first."""
    options, of_labels = dataclasses.replace(settings.read_options(), aoi=area), settings.label_options()
    with contextlib.suppress(UserError):  # The survey of all the pairs reports it.
        options = dataclasses.replace(
            options, like=dataclasses.replace(found[0][1], options=options).describe()
        )
    return [
        (split, dataclasses.replace(pair, options=options, label_options=of_labels)) for split, pair in found
    ]


def _describe(pair: FilePair, root: Path) -> str:
    """Shows the user which files were taken for what."""
    files = {
        role: str(source).removeprefix(f"{root}{os.sep}")
        for role in words.ROLES
        if (source := getattr(pair, role))
    }
    return f"First pair: {', '.join(f'{role} {file}' for role, file in files.items())}."


def _names(index: lists.Index, path: Path) -> list[str]:
    return [pair.scene for pair in index.read(path)]


def _split_by_lists(
    splits: dict[str, list], listed: dict[str, list[FilePair]], warnings: list[Finding]
) -> None:
    if not listed:
        return
    named = {pair for pairs in listed.values() for pair in pairs}
    others = [pair for pair in splits.pop(ALL) if pair not in named]
    if "train" in listed:
        if unused := [pair.name for pair in others if pair.labeled]:
            cause = f"Labelled pairs that are in no list are not used: {name_some(unused)}."
            warnings.append(warning("unlisted", cause))
        others = [pair for pair in others if not pair.labeled]
    for split, pairs in listed.items():
        splits[split] += [pair.without_label() for pair in pairs] if split == "unlabeled" else pairs
    splits["unlabeled" if "train" in listed else "train"] += others


def _find_pairs(
    root: Path, patterns: dict[str, str], warnings: list[Finding], area: Layer | None, trusts: bool
) -> tuple[marks.Found, list[Path]]:
    """Returns the pairs, and the GeoPackages of `suggest`, which are no pair's alone."""
    entries, unread = _entries(root, patterns)
    if inner := [str(entry) for entry in entries if entry.name == answers.FILE and entry.folders]:
        cause = f"The answers in {name_some(inner)} are of that folder, and are not used."
        warnings.append(warning("inner_answers", cause, "To learn from them, name that folder."))
    entries = [
        entry
        for entry in entries
        if not (entry.is_vector and (entry.name == answers.FILE or is_sample(entry.under(root))))
    ]
    if area and len(polygons.layers(area.path)) == 1:  # It may lie among the data, and is no label.
        entries = [
            entry for entry in entries if not (entry.is_vector and entry.under(root).samefile(area.path))
        ]
    worksheets = [entry for entry in entries if entry.is_vector and is_worksheet(entry.under(root))]
    if words.LABEL not in patterns:
        entries = [entry for entry in entries if entry not in worksheets]
    if unread:
        warnings.append(warning("unread", unread))
    matching = _best_matching(root, entries, patterns, trusts)
    if predictions := _predictions(root, entries, matching, patterns):
        cause = f"Maps that cdjax has made are not used as labels: {name_some(list(map(str, predictions)))}."
        taken = predictions.keys() & {each.entry for group in matching.groups for each in group.values()}
        remedy = "To train on one that you have corrected, name it with data.label."
        warnings.append(warning("prediction", cause, remedy) if taken else Finding("prediction", cause))
        entries = [entry for entry in entries if entry not in predictions]
        matching = _best_matching(root, entries, patterns, trusts)
    for rivals in matching.rivals:
        role = rivals[0].role
        raise UserError(
            f"{name_some([str(each.entry) for each in rivals])} in {root} could each be the same "
            f"pair's {role}. Remove one, merge them, or choose with --config.data.{role}=PATTERN."
        )
    if not matching.groups and (refusal := leftovers.why_unpaired(root, entries, matching, unread)):
        raise UserError(refusal)
    warnings += leftovers.findings(entries, matching, patterns)

    def pair(group: Group) -> FilePair:
        files = {role: (member.entry.under(root), member.layer) for role, member in group.items()}
        return make_pair(group[words.BEFORE].name or "scene", files, warnings)

    found = [(_split(group), pair(group)) for group in matching.groups]
    return sorted(found, key=lambda each: each[1].scene), [entry.under(root) for entry in worksheets]


def _predictions(
    root: Path, entries: list[Entry], matching: Matching, patterns: dict[str, str]
) -> dict[Entry, None]:
    """Returns cdjax's own maps among the files that are no dates, and that no pattern names."""
    dates = {group[date].entry for group in matching.groups for date in (words.BEFORE, words.AFTER)}
    named = {
        each.entry for role, pattern in patterns.items() for each in roles.by_pattern(entries, role, pattern)
    }
    return dict.fromkeys(
        entry
        for entry in entries
        if entry not in dates and entry not in named and is_own_map(entry.under(root))
    )


def _entries(root: Path, patterns: dict[str, str]) -> tuple[list[Entry], str]:
    """Returns the readable files but for the sheets of mosaics, and a line on any that cannot be read."""
    entries, sheets = list(walk(root)), set()
    for entry in entries:
        if entry.name.lower().endswith(".vrt"):
            with contextlib.suppress(UserError):  # Reading it reports that.
                sheets |= {path.resolve() for path in vrt.sources(entry.under(root))}
    if sheets and not patterns:
        entries = [entry for entry in entries if entry.under(root).resolve() not in sheets]
    read = [entry for entry in entries if entry.is_read]
    for role, pattern in patterns.items() if len(read) < len(entries) else ():
        named = [each.entry for each in roles.by_pattern(entries, role, pattern)]
        require(any(each.is_read for each in named), leftovers.describe_unread(named))
    return read, leftovers.describe_unread([entry for entry in entries if not entry.is_read])


def _best_matching(root: Path, entries: list[Entry], patterns: dict[str, str], trusts: bool) -> Matching:
    """Matches by the reading of the names that explains the most files. Patterns settle their own roles."""
    chosen = [
        member for role, pattern in patterns.items() for member in roles.by_pattern(entries, role, pattern)
    ]
    taken = {member.entry for member in chosen}
    free = [entry for entry in entries if entry not in taken]
    best, most = Matching([], [], []), (-1, 0)
    for reading in roles.readings(free):
        members = [*chosen, *(member for member in reading if member.role not in patterns)]
        # Names that match under an earlier reading are not overruled by footprints.
        matching = match(members, None if best.groups else lambda each: each.entry.under(root), trusts)
        explained = sum(map(len, matching.groups))
        labeled = sum(words.LABEL in group or words.CLASS_MAPS[0] in group for group in matching.groups)
        if (explained, labeled) > most:
            best, most = matching, (explained, labeled)
        if explained >= len(entries) and labeled:
            break
    return best


def _split(group: Group) -> str | None:
    """The innermost folder that names a split. A file's name does not count: "test_1" is often just that."""
    for member in group.values():
        for folder in reversed(member.entry.folders):
            if split := words.split_of(folder):
                return split
    return None

"""Turns a folder or a manifest into a layout."""

import collections
import contextlib
import functools
import os
from dataclasses import replace
from pathlib import Path

from cdjax.data import answers
from cdjax.data.discovery import lists, marks, words
from cdjax.data.discovery.layout import ALL, SPLITS, Found, Layout
from cdjax.data.discovery.pairing import find_pairs
from cdjax.data.discovery.worksheets import is_worksheet
from cdjax.data.settings import SourceSettings
from cdjax.imagery import FilePair, Layer, ReadOptions, aoi, only_layer
from cdjax.runtime import Finding, UserError, require


def discover(root: Path, settings: SourceSettings) -> Layout:
    notes: list[Finding] = []
    patterns = {role: pattern for role in words.ROLES if (pattern := getattr(settings, role))}
    area = only_layer(settings.aoi, "data.aoi") if settings.aoi else None
    options = replace(settings.read_options(), aoi=area)
    manifest = root if root.is_file() else root / "manifest.csv"
    if root.is_file() or (manifest.is_file() and not patterns):
        root, found = manifest.parent, lists.read_manifest(manifest, notes)
        worksheets = list(filter(is_worksheet, sorted(root.glob("*.gpkg"))))
    elif not patterns and (found := _oscd_pairs(root)):
        worksheets = []
    else:
        any_label = "doubtful_label" in settings.accept  # Not "all", which must not make any file a label.
        found, worksheets = find_pairs(root, patterns, options, any_label, notes)
    require(
        found,
        f"{root} holds no image pairs. Put the dates in folders such as A and B, and masks in label. "
        "For other names, set data.before, data.after and data.label, or write a manifest.csv.",
    )

    default_split = "train" if _has_splits(found) else ALL
    found, waiting = marks.apply_marks(_with_options(found, options, settings), root, worksheets, notes)
    notes = list(dict.fromkeys(options.judged(notes, str(root))))
    splits: dict[str, list] = collections.defaultdict(list)
    for split, pair in found:
        splits[split or default_split].append(pair.without_label() if split == "unlabeled" else pair)

    list_files = lists.find_lists(root) or _wrapped_lists(found)
    index = lists.Index(splits[default_split] if list_files else [], root)
    if default_split == ALL:
        lists.apply_lists(splits, list_files, index, notes)
    if _has_splits(found):  # The marks of `cdjax suggest` may have brought the first.
        splits["train"] += splits.pop(ALL, [])
    if area:
        splits = {split: [pair for pair in pairs if _touches(pair, area)] for split, pairs in splits.items()}
        if not any(splits.values()):
            raise aoi.misses(area, f"every pair of {root}")
    subsets = {name: path for name, path in list_files.items() if name not in SPLITS}
    return Layout(
        str(root),
        {split: splits[split] for split in SPLITS if splits.get(split)},
        {name: functools.partial(index.scenes, path) for name, path in subsets.items()},
        [each for each in notes if each.severity != "note"],
        [_first_pair(found, root), *(each for each in notes if each.severity == "note")],
        waiting=waiting,
        lists=(manifest, *list_files.values()),
        answers=root / answers.FILE if answers.read_features(root / answers.FILE) else None,
    )


def _has_splits(found: Found) -> bool:
    return any(split in ("train", "val", "test") for split, _ in found)


def _wrapped_lists(found: Found) -> dict[str, Path]:
    """Looks for lists just above the pairs, since unpacking often wraps a data set in a folder or two."""
    dates = [path for _, pair in (found[0], found[-1]) for path in (pair.before, pair.after)]
    inner = Path(os.path.commonpath(dates))
    return lists.find_lists(inner) if inner.is_dir() else {}


def _touches(pair: FilePair, area: Layer) -> bool:
    grid = pair.grid()
    return aoi.area_of_interest(area, grid, pair.before).touches(pair.window or grid.whole)


def _with_options(found: Found, options: ReadOptions, settings: SourceSettings) -> Found:
    """Tells each pair how it is read. All are read in the bands and units of the first."""
    of_labels = settings.label_options()
    with contextlib.suppress(UserError):  # The survey of all the pairs reports it.
        options = replace(options, like=replace(found[0][1], options=options).describe())
    return [(split, replace(pair, options=options, label_options=of_labels)) for split, pair in found]


def _first_pair(found: Found, root: Path) -> Finding:
    """Returns a note that shows the user which files were taken for what."""
    pair = next((pair for _, pair in found if pair.labeled), found[0][1])
    sources = {role: str(source) for role in words.ROLES if (source := getattr(pair, role))}
    files = ", ".join(f"{role} {file.removeprefix(f'{root}{os.sep}')}" for role, file in sources.items())
    return Finding("first_pair", f"First pair: {files}.")


def _oscd_pairs(root: Path) -> Found:
    """Reads OSCD as published: the rectified dates, on whose grid its labels lie. Other folders give []."""
    found = []
    for images in (root, *sorted(root.glob("*Images"))):
        for before in sorted(images.glob("*/imgs_1_rect")):
            city, after = before.parent, before.with_name("imgs_2_rect")
            labels = (folder / city.name / "cm/cm.png" for folder in (images, *sorted(root.glob("*Labels"))))
            label = next(filter(Path.exists, labels), None)
            split = words.split_of(label.parents[2].name) if label and label.parents[2] != root else None
            pair = FilePair(scene=city.name, labeled=bool(label), before=before, after=after, label=label)
            found.append((split, pair))
    return found

"""Joins files into pairs by their names or, failing that, by their ground. Their order never counts."""

import collections
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio.warp
import shapely
from etils import epy

from cdjax.data.discovery import words
from cdjax.data.discovery.roles import Member
from cdjax.data.discovery.walk import is_one_image, walk
from cdjax.imagery import CANNOT_TRANSFORM, FilePair
from cdjax.imagery.readers import polygons
from cdjax.imagery.readers.images import open_image
from cdjax.runtime import UserError, name_some, progress, require

Group = dict[str, Member]
"""A group holds the files of one pair, by role."""

_SAME_SHEET = 0.7
"""Two footprints are of one sheet if their intersection over union is above this."""

# Names are compared in these forms, from strict to lenient. Each is tried on what the earlier ones left.
_KEYS: tuple[Callable[[Member], Hashable], ...] = (
    lambda member: member.name,
    lambda member: member.keywords(without=[member.role]),
    lambda member: member.keywords(),
)
_PREDICTION_WORDS = {"pred", "predict", "predicted", "prediction", "result", "output"}


class Matching(NamedTuple):
    groups: list[Group]
    orphans: list[Member]
    rivals: list[list[Member]]
    """Each list holds files that claim the same role in the same pair."""


def match(members: Iterable[Member], by_ground: bool = False, any_label: bool = False) -> Matching:
    """Pairs the dates, and then gives the pairs their labels.

    With `by_ground`, it opens the images if no names match. With `any_label`, no label is doubted.
    """
    by_role = epy.groupby(members, key=lambda member: member.role)
    matching = _pair_dates(by_role.get(words.BEFORE, []), by_role.get(words.AFTER, []), by_ground)
    for role in (words.LABEL, *words.COVERAGE, *words.CLASS_MAPS):
        if labels := by_role.get(role):
            doubtful = _doubtful(labels, matching.groups) if role == words.LABEL and not any_label else {}
            _attach(matching, role, [label for label in labels if label not in doubtful])
            matching.orphans.extend(doubtful)
    return matching


def _pair_dates(earlier: list[Member], later: list[Member], by_ground: bool) -> Matching:
    pairs, dates, rivals = [], earlier + later, []
    for key in _KEYS:
        namesakes, dates = epy.groupby(dates, key=key), []
        for candidates in namesakes.values():
            roles = epy.groupby(candidates, key=lambda member: member.role)
            if len(roles) == len(candidates) == 2:
                pairs.append(candidates)
            elif len(roles) == 2 and key is _KEYS[0]:
                rivals.append(max(roles.values(), key=len))
            else:
                dates += candidates
    if not pairs and sorted(member.role for member in dates) == [words.AFTER, words.BEFORE]:
        pairs, dates = [dates], []  # The only two need no common name.
    if by_ground and earlier and later and not (pairs or rivals):
        pairs = [[earlier[one], later[other]] for one, other in _same_sheets(earlier, later)]
        paired = {member for pair in pairs for member in pair}
        dates = [member for member in dates if member not in paired]
    return Matching([{member.role: member for member in pair} for pair in pairs], dates, rivals)


def _attach(matching: Matching, role: str, labels: list[Member]) -> None:
    """Gives each group the label of the same name. The labels that are left become orphans."""
    groups, orphans, rivals = matching
    for key in (*_KEYS, _from_one_folder_up):
        lacking = {group[words.BEFORE]: group for group in groups if role not in group}
        waiting = epy.groupby(lacking, key=key, value=lacking.get)
        namesakes, labels = epy.groupby(labels, key=key), []
        for name, candidates in namesakes.items():
            if len(waiting.get(name, ())) != 1:
                labels += candidates
                continue
            rank = min(candidate.rank for candidate in candidates)
            best = [candidate for candidate in candidates if candidate.rank == rank]
            waiting[name][0][role] = best[0]
            if len(best) > 1:
                rivals.append(best)

    # A label that has coordinates, or no other pair to belong to, needs no matching name.
    is_unmatched = labels and not any(role in group for group in groups)
    if is_unmatched and (len(groups) == 1 or all(map(_may_serve_all_pairs, labels))):
        if len(labels) > 1:
            rivals.append(labels)
        for group in groups:
            group[role] = labels[0]
    else:
        orphans += labels


def _doubtful(labels: list[Member], groups: list[Group]) -> dict[Member, None]:
    """Returns the labels whose names do not say change, or also say something else, as "water_mask" does."""
    dates = (group[date].entry for group in groups for date in words.DATES)
    of_dates = {word for entry in dates for word in words.split_words(str(entry))}

    def is_doubtful(label: Member) -> bool:
        entry = label.entry
        own = " ".join(word for word in words.split_words(str(entry)) if word not in of_dates)
        if label.is_named or entry.kind == polygons.DRAWING or words.says_change(f"{own} {entry.stem}"):
            return False
        if entry.is_vector and words.LABEL not in map(words.role_of, (entry.stem, entry.folder)):
            return True
        return any(word.isalpha() for word in set(label.keywords()) - of_dates - words.SPLIT_OF.keys())

    return dict.fromkeys(filter(is_doubtful, labels))


def _from_one_folder_up(member: Member) -> Hashable:
    """Returns a mask's keywords without its own folder, which a labelling tool's export may have added."""
    if member.is_nested and member.role not in words.DATES:
        member = member._replace(place=member.place.rpartition("/")[0])
    return member.keywords()


def _may_serve_all_pairs(label: Member) -> bool:
    is_tiff = label.entry.name.lower().endswith((".tif", ".tiff"))
    return label.entry.kind == "polygons" or (is_tiff and not label.name)


def _same_sheets(earlier: list[Member], later: list[Member]) -> list[tuple[int, int]]:
    """Returns the indices of images that cover the same ground as each other and as no third one."""
    boxes, crs = [], None
    try:
        for member in earlier + later:
            with open_image(member.entry.path) as (image, _):
                grid = image.grid
            if not grid.crs:
                return []
            crs = crs or grid.crs
            bounds = rasterio.warp.transform_bounds(grid.crs, crs, *grid.bounds(grid.whole))
            boxes.append(shapely.box(*bounds))
    except (UserError, *CANNOT_TRANSFORM):
        return []
    first, second = np.split(np.array(boxes), [len(earlier)])
    one, other = shapely.STRtree(second).query(first)
    shared = shapely.area(shapely.intersection(first[one], second[other]))
    is_same = shared > _SAME_SHEET * shapely.area(shapely.union(first[one], second[other]))
    one, other = one[is_same], other[is_same]
    is_alone = (np.bincount(one)[one] == 1) & (np.bincount(other)[other] == 1)
    return list(zip(one[is_alone].tolist(), other[is_alone].tolist(), strict=True))


def is_folder_of_images(path: Path) -> bool:
    """Tells whether a path holds many images. A folder of bands is one image."""
    return path.is_dir() and not is_one_image(path, sorted(each.name for each in path.iterdir()))


def members(folder: Path, role: str) -> list[Member]:
    require(folder.is_dir(), f"There is no folder {folder}. Check the path.")
    found = [Member(entry, role, entry.place, entry.stem) for entry in walk(folder) if entry.kind == "image"]
    require(found, f"{folder} holds no images. Check the path.")
    return found


def pair_folders(first: Path, second: Path) -> dict[str, tuple[Path, Path]]:
    """Pairs each image of `first` with its namesake in `second`, under its path without the suffix."""
    found = [*members(first, words.BEFORE), *members(second, words.AFTER)]
    matching = match(found)
    if not matching.groups:  # Only now, since tile 2001 is no earlier date of tile 2002.
        matching = match([each._replace(dated=True) for each in found], by_ground=True)
    for rivals in matching.rivals:
        raise UserError(f"{name_some([str(each.entry) for each in rivals])} have the same name. Remove one.")
    orphans = name_some([str(each.entry.path) for each in matching.orphans])
    require(matching.groups, f"No image in {first} has a namesake in {second}: {orphans}. Check their names.")
    if orphans:
        progress.say(f"Warning: Files with no namesake in the other folder are not used: {orphans}.")
    dates = ((group[words.BEFORE], group[words.AFTER]) for group in matching.groups)
    return {before.name: (before.entry.path, after.entry.path) for before, after in dates}


def namesakes(pairs: Sequence[FilePair], folder: Path) -> dict[str, Path]:
    """Returns for each scene the one image in `folder` that bears its name, or that of one of its files."""
    index = collections.defaultdict(list)
    for member in members(folder, words.LABEL):
        for key in {member.name, _keywords(member.name)}:
            index[key].append(member.entry.path)

    def candidates(pair: FilePair) -> list[Path]:
        files = [each.stem for each in (pair.label, pair.before, pair.after) if isinstance(each, Path)]
        names = [pair.scene, pair.scene.partition("/")[2], *files]
        return next((index[key] for key in (*names, *map(_keywords, names)) if key and key in index), [])

    found = {pair.scene: candidates(pair) for pair in pairs}
    missing = [scene for scene, paths in found.items() if not paths]
    require(not missing, f"{folder} has no mask for {name_some(missing)}. Name each mask as its pair.")
    uses = collections.Counter(path for paths in found.values() for path in paths)
    unclear = name_some([scene for scene, paths in found.items() if len(paths) > 1 or uses[paths[0]] > 1])
    require(not unclear, f"It is unclear which mask in {folder} is meant for {unclear}. Use those names.")
    return {scene: path for scene, (path,) in found.items()}


def _keywords(name: str) -> str:
    return " ".join(word for word in words.other_words(name) if word not in _PREDICTION_WORDS)

"""Matches images by name across folders that the user has given, as for `predict` and `evaluate`."""

import collections
from collections.abc import Sequence
from pathlib import Path

from cdjax.data.discovery import words
from cdjax.data.discovery.matching import match
from cdjax.data.discovery.roles import Member
from cdjax.data.discovery.walk import is_one_image, walk
from cdjax.imagery.file_pair import FilePair
from cdjax.runtime import progress
from cdjax.runtime.errors import UserError, name_some, require

_PREDICTION_WORDS = {"pred", "predict", "predicted", "prediction", "result", "output"}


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

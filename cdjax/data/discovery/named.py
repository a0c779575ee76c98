"""Matches by name the images of folders whose roles the user has named."""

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
    """As opposed to one image, which may be a folder of bands."""
    return path.is_dir() and not is_one_image(path, sorted(each.name for each in path.iterdir()))


def members(folder: Path, role: str) -> list[Member]:
    require(folder.is_dir(), f"There is no folder {folder}. Check the path.")
    found = [
        Member(entry, role, "/".join(entry.folders), entry.stem)
        for entry in walk(folder)
        if entry.kind == "image"
    ]
    require(found, f"{folder} holds no images. Check the path.")
    return found


def pair_folders(first: Path, second: Path) -> dict[str, tuple[Path, Path]]:
    """Each image of `first` with its namesake in `second`, by its path in `first` without the suffix."""
    found = [*members(first, words.BEFORE), *members(second, words.AFTER)]
    matching = match(found)
    folders = {words.BEFORE: first, words.AFTER: second}
    if not matching.groups:  # Only now, since tile 2001 is no earlier date of tile 2002.
        matching = match(
            [each._replace(dated=True) for each in found], lambda each: each.entry.under(folders[each.role])
        )
    for rivals in matching.rivals:
        raise UserError(f"{name_some([str(each.entry) for each in rivals])} have the same name. Remove one.")
    orphans = name_some([str(each.entry.under(folders[each.role])) for each in matching.orphans])
    require(matching.groups, f"No image in {first} has a namesake in {second}: {orphans}. Check their names.")
    if orphans:
        progress.say(f"Warning: Files with no namesake in the other folder are not used: {orphans}.")
    return {
        group[words.BEFORE].name: (
            group[words.BEFORE].entry.under(first),
            group[words.AFTER].entry.under(second),
        )
        for group in matching.groups
    }


def namesakes(pairs: Sequence[FilePair], folder: Path) -> dict[str, Path]:
    """For each scene, the one image in `folder` that is named as it is, or as one of its files."""
    index = collections.defaultdict(list)
    for member in members(folder, words.LABEL):
        for key in {member.name, _essence(member.name)}:
            index[key].append(member.entry.under(folder))

    def candidates(pair: FilePair) -> list[Path]:
        files = [each.stem for each in (pair.label, pair.before, pair.after) if isinstance(each, Path)]
        names = [pair.scene, pair.scene.partition("/")[2], *files]
        return next((index[key] for key in (*names, *map(_essence, names)) if key and key in index), [])

    found = {pair.scene: candidates(pair) for pair in pairs}
    missing = [scene for scene, paths in found.items() if not paths]
    require(not missing, f"{folder} has no mask for {name_some(missing)}. Name each mask as its pair.")
    uses = collections.Counter(path for paths in found.values() for path in paths)
    unclear = [scene for scene, paths in found.items() if len(paths) > 1 or uses[paths[0]] > 1]
    require(
        not unclear,
        f"It is unclear which mask in {folder} is meant for {name_some(unclear)}. Use those names.",
    )
    return {scene: path for scene, (path,) in found.items()}


def _essence(name: str) -> str:
    unsaid = words.FILLER | _PREDICTION_WORDS
    return " ".join(
        word for word in words.split_words(name) if word not in unsaid and not words.role_of_word(word)
    )

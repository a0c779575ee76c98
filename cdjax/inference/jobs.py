"""Which scenes a call means, and where each one's files go."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

from cdjax.data.discovery.named import is_folder_of_images, pair_folders
from cdjax.errors import require
from cdjax.files import require_output
from cdjax.imagery.dates import ReadOptions
from cdjax.imagery.readers import products, vrt
from cdjax.inference.scene import ImageSource, Scene, open_scene
from cdjax.outputs import vectors

Targets = dict[str, Path]
"""By the option that names them."""

_SHIFTS_CHECKED = 8
_SUFFIXES = {
    "out": (".tif", ".tiff", ".png"),
    "probability": (".tif", ".tiff"),
    "polygons": (".gpkg", ".geojson"),
    "preview": (".jpg", ".jpeg", ".png"),
}


def plan_outputs(
    before: ImageSource,
    after: ImageSource,
    wanted: Targets,
    bbox: Sequence[float] | None,
    options: ReadOptions,
) -> list[tuple[Scene, Targets]]:
    """For two folders of images, each output is a folder too."""
    paths = [Path(each).expanduser() for each in (before, after) if isinstance(each, str | os.PathLike)]
    are_folders = any(map(is_folder_of_images, paths))
    paths_read = [
        file for path in paths for file in (products.files_of(path) if products.is_pattern(path) else [path])
    ]
    paths_read += [
        sheet for path in paths if vrt.is_vrt(path) and path.is_file() for sheet in vrt.sources(path)
    ]
    for path in wanted.values():
        require_output(path, paths_read, are_folders)
    if are_folders:
        require(
            len(paths) == 2 and all(map(is_folder_of_images, paths)),
            "One date is a folder of images and the other is not. Give two images, or two folders.",
        )
        jobs = _for_folders(paths[0], paths[1], wanted, bbox, options)
    else:
        for option, path in wanted.items():
            require(
                path.suffix.lower() in _SUFFIXES[option],
                f"--{option} is {path}. End it in one of {', '.join(_SUFFIXES[option])}.",
            )
        jobs = [(open_scene(before, after, bbox, options), wanted)]

    taken: set[Path] = set()
    for scene, targets in jobs:
        for path in map(Path.resolve, targets.values()):
            require(path not in taken, f"Two outputs would both be {path}. Give each a name of its own.")
            taken.add(path)
        if "polygons" in targets:
            vectors.require_possible(targets["polygons"], scene.grid)
    return jobs


def _for_folders(
    before: Path, after: Path, wanted: Targets, bbox: Sequence[float] | None, options: ReadOptions
) -> list[tuple[Scene, Targets]]:
    for option, folder in wanted.items():
        require(
            folder.suffix.lower() not in _SUFFIXES[option],
            f"--{option} is {folder}. With two folders of images, name a folder.",
        )
    jobs, pairs = [], pair_folders(before, after)
    inputs = {path.resolve() for dates in pairs.values() for path in dates}  # The folders may hold links.
    for number, (name, dates) in enumerate(pairs.items()):
        scene = open_scene(
            *dates, bbox, options, checks_shift=number % math.ceil(len(pairs) / _SHIFTS_CHECKED) == 0
        )
        suffixes = {option: its[0] for option, its in _SUFFIXES.items()}
        suffixes["out"] = ".tif" if scene.grid.is_placed else ".png"
        targets = {option: folder / f"{name}{suffixes[option]}" for option, folder in wanted.items()}
        for path in targets.values():
            require(path.resolve() not in inputs, f"{path} would overwrite an input. Name another folder.")
        jobs.append((scene, targets))
    return jobs

"""Lists the pairs that a call asks to map, and writes their files, here or on a cluster's workers."""

import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from cdjax.data.discovery.matching import is_folder_of_images, pair_folders
from cdjax.imagery import ReadOptions, files_read, misses
from cdjax.imagery.origins import Origin
from cdjax.imagery.writers import vectors
from cdjax.imagery.writers.seals import require_no_input, require_output, require_replaceable, sealing
from cdjax.inference.engine import Predictions
from cdjax.inference.polygons.outlines import Drawing
from cdjax.inference.scenes.mapping import Mapper
from cdjax.inference.scenes.scene import ImageSource, Scene, open_scene
from cdjax.inference.scenes.sinks import Summary, Targets, total, write_map
from cdjax.runtime import require, user_path
from cdjax.runtime.files import path_within

_SUFFIXES = {
    "out": (".tif", ".tiff", ".png"),
    "probability": (".tif", ".tiff"),
    "polygons": (".gpkg", ".geojson"),
    "preview": (".jpg", ".jpeg", ".png"),
}


class Job(NamedTuple):
    """A job is one pair to map."""

    before: ImageSource
    after: ImageSource
    wanted: Targets
    name: str = ""
    """A pair from two folders has a name, and `wanted` then holds folders too."""
    overwrite: bool = False

    def open(self, bbox: Sequence[float] | None, options: ReadOptions) -> tuple[Scene, Targets]:
        """Returns the scene and the paths of its outputs, and refuses any path that must not be written."""
        scene, targets = open_scene(self.before, self.after, bbox, options), self.wanted
        if self.name:
            suffixes = {option: its[0] for option, its in _SUFFIXES.items()}
            suffixes["out"] = ".tif" if scene.grid.is_placed else ".png"
            targets = {key: path_within(it, self.name + suffixes[key]) for key, it in targets.items()}
            inputs = [file for date in (self.before, self.after) for file in files_read(Path(str(date)))]
            for path in targets.values():
                require_no_input(path, [*inputs, *([options.aoi.path] if options.aoi else [])])
                require_replaceable(path, self.overwrite)
        paths = [path.resolve() for path in targets.values()]
        for path in paths:
            require(paths.count(path) == 1, f"Two outputs would both be {path}. Give each a name of its own.")
        if "polygons" in targets:
            vectors.require_possible(targets["polygons"], scene.grid)
        return scene, targets


def plan_jobs(
    before: ImageSource, after: ImageSource, wanted: Targets, aoi: Path | None = None, overwrite: bool = False
) -> list[Job]:
    """Returns one job for two images, or one for each pair of two folders. No image is opened."""
    paths = [user_path(each) for each in (before, after) if isinstance(each, str | os.PathLike)]
    are_folders = any(map(is_folder_of_images, paths))
    inputs = paths if are_folders else [*paths, *(file for path in paths for file in files_read(path))]
    for option, path in wanted.items():
        require_output(path, [*inputs, *([aoi] if aoi else [])], are_folders, overwrite)
        remedy = f"End it in one of {', '.join(_SUFFIXES[option])}."
        if are_folders:
            remedy = "With two folders of images, name a folder."
        require((path.suffix.lower() in _SUFFIXES[option]) != are_folders, f"--{option} is {path}. {remedy}")
    if not are_folders:
        return [Job(before, after, wanted, overwrite=overwrite)]
    cause = "One date is a folder of images and the other is not."
    remedy = "Give two images, or two folders."
    require(len(paths) == 2 and all(map(is_folder_of_images, paths)), f"{cause} {remedy}")
    pairs = pair_folders(*paths)
    images = {path.resolve() for dates in pairs.values() for path in dates}  # The folders may hold links.
    for name, (option, folder) in itertools.product(pairs, wanted.items()):
        for path in (folder / f"{name}{suffix}" for suffix in _SUFFIXES[option]):
            require(path.resolve() not in images, f"{path} would overwrite an input. Name another folder.")
    return [Job(*dates, wanted, name, overwrite) for name, dates in pairs.items()]


class MapWriter(NamedTuple):
    """A map writer plans, opens and writes jobs, all with one set of options."""

    mapper: Mapper
    read_options: ReadOptions
    drawing: Drawing
    bbox: Sequence[float] | None

    def plan(self, before: ImageSource, after: ImageSource, wanted: Targets, overwrite: bool) -> list[Job]:
        """Lists the jobs, and refuses what can be refused before an image is opened."""
        if self.drawing.simplify or self.drawing.regularize:
            require("polygons" in wanted, "--simplify and --regularize redraw polygons. Add --polygons.")
        aoi = self.read_options.aoi
        return plan_jobs(before, after, wanted, aoi.path if aoi else None, overwrite)

    def open(self, job: Job) -> tuple[Scene, Targets]:
        return job.open(self.bbox, self.read_options)

    def write(self, targets: dict[Scene, Targets], overwrite: bool) -> Summary:
        """Writes the files of all those scenes, or of none."""

        def sink(scene: Scene, tiles: Predictions) -> Summary:
            paths, dates = targets[scene], zip(("before", "after"), scene.dates, strict=True)
            scratch = {option: stage(path) for option, path in reversed(paths.items())}
            files = {key: its for key, its in dates if isinstance(its, Path)}
            if self.drawing.split and "polygons" in paths:
                files["polygons"] = paths["polygons"]
            origin = Origin(files, {"model": self.mapper.name, **self.drawing._asdict()})
            return write_map(self.mapper, scene, tiles, scratch, self.drawing, origin.tags(paths["out"]))

        with sealing(overwrite) as stage:
            return total(self.mapper.run(list(targets), sink))


def require_within_aoi(scenes: Iterable[Scene]) -> None:
    """Refuses an area of interest that reaches none of the scenes. It stops at the first that it reaches."""
    missed = []
    for scene in scenes:
        if scene.touches(scene.whole):
            return
        missed.append(scene)
    if missed and (layer := missed[0].options.aoi):
        raise misses(layer, missed[0].name if len(missed) == 1 else "every pair")

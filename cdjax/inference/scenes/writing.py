"""Turns the jobs of `predict` into files, both in one process and on a cluster's workers."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from cdjax.imagery.aoi import misses
from cdjax.imagery.options import ReadOptions
from cdjax.imagery.origins import Origin
from cdjax.imagery.writers.seals import sealing
from cdjax.inference.engine import Predictions
from cdjax.inference.polygons.outlines import Drawing
from cdjax.inference.scenes.jobs import Job, Targets, plan_jobs
from cdjax.inference.scenes.mapping import Mapper
from cdjax.inference.scenes.scene import ImageSource, Scene
from cdjax.inference.scenes.sinks import Summary, total, write_map
from cdjax.runtime.errors import require


class MapWriter(NamedTuple):
    """A map writer plans, opens and writes jobs, all with one set of options."""

    mapper: Mapper
    read_options: ReadOptions
    drawing: Drawing
    bbox: Sequence[float] | None

    def plan(self, before: ImageSource, after: ImageSource, wanted: Targets, overwrite: bool) -> list[Job]:
        """Lists the jobs, and refuses what can be refused before an image is opened."""
        require(
            "polygons" in wanted or not (self.drawing.simplify or self.drawing.regularize),
            "--simplify and --regularize redraw polygons. Add --polygons.",
        )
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

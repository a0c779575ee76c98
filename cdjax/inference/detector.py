"""What `cdjax.load` returns."""

import dataclasses
import math
import os
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np
from jaxtyping import Bool, Float, UInt8

from cdjax.errors import require
from cdjax.findings import Finding
from cdjax.imagery.aoi import misses
from cdjax.imagery.dates import ReadOptions
from cdjax.imagery.pairs import IGNORED
from cdjax.imagery.readers.polygons import only_layer
from cdjax.inference.decisions import of_change
from cdjax.inference.engine import Predictions
from cdjax.inference.jobs import Job, Targets, plan_jobs
from cdjax.inference.mapping import Mapper
from cdjax.inference.objects import ObjectFinder
from cdjax.inference.outlines import Drawing
from cdjax.inference.saved import SavedModel, checked_threshold
from cdjax.inference.scene import ImageSource, Scene, open_scene
from cdjax.inference.sinks import Summary, blended, gathered, mapped, total, write_map
from cdjax.outputs.rasters import Strip
from cdjax.outputs.replaceable import sealing

File = str | os.PathLike


class Options(TypedDict, total=False):
    tile_size: int | None
    """In the images' pixels. By default the size that training scored."""
    overlap: int | None
    """Of neighbouring tiles, in pixels. By default an eighth of a tile."""
    flips: bool
    """Averages over the four mirror images, at four times the cost."""
    precision: str
    """Of the maps inside the network: "float32", "bfloat16", or "auto" for the faster on this device."""
    bands: Sequence[int] | None
    """The bands to use, counted from 1."""
    scale: float | None
    """Multiplies the pixels' values."""
    before_scale: float | None
    after_scale: float | None
    """Each multiplies one date's values, in place of its scale and offset tags."""
    before_offset: float
    after_offset: float
    """Each is added to one date's values, before anything else."""
    nodata: float | None
    """A value that marks pixels without data, where the files have no tag for it."""
    keep_clouds: bool
    """Maps what a product marks as cloud or its shadow too."""
    align: bool
    """Moves the later date onto the earlier one."""
    resample: bool
    """Maps at the pixel size of the model's training data, and so on another grid."""
    aoi: File | None
    """A file of polygons. Outside them nothing is read, and the map has no data."""


class Written(NamedTuple):
    summary: Summary
    files: list[Path]
    findings: list[Finding]


_OF_READING = (
    "nodata",
    "keep_clouds",
    "before_scale",
    "after_scale",
    "before_offset",
    "after_offset",
    "align",
)


@dataclasses.dataclass(frozen=True)
class Detector:
    """One model, or the mean of several. An image is a path, or an array with the bands last.

    `bbox` is (xmin, ymin, xmax, ymax) in the earlier date's CRS, and `min_area` is in square metres. Both
    count pixels for images that are not georeferenced.
    """

    _models: tuple[SavedModel, ...]

    @property
    def threshold(self) -> float:
        """The one saved with the model, or the mean of an ensemble's."""
        return statistics.fmean(model.threshold for model in self._models)

    @property
    def classes(self) -> dict[str, int]:
        """The value of each class in a map, by its name. It is empty for a binary model."""
        classes = self._models[0].predictor.classes
        return dict(zip(classes.names, classes.codes, strict=True))

    def probability(
        self,
        before: ImageSource,
        after: ImageSource,
        *,
        bbox: Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> Float[np.ndarray, "height width"]:
        """P(change) on the earlier date's grid, and NaN where either date has no data."""
        mapper, read_options = self._split(options)

        def sink(scene: Scene, tiles: Predictions) -> np.ndarray:
            strips = (
                Strip(top, of_change(values, mapper.classes)) for top, values in blended(mapper, scene, tiles)
            )
            return gathered(strips, scene.grid, np.float32)

        return mapper.run(_of_interest([open_scene(before, after, bbox, read_options)]), sink)[0]

    def predict(
        self,
        before: ImageSource,
        after: ImageSource,
        *,
        threshold: float | None = None,
        min_area: float = 0,
        bbox: Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> Bool[np.ndarray, "height width"]:
        """Where the scene has changed. False where either date has no data."""
        changes = self._models[0].predictor.classes.changes
        return self._looked_up(changes, before, after, self._drawing(threshold, min_area), bbox, options)

    def classify(
        self,
        before: ImageSource,
        after: ImageSource,
        *,
        threshold: float | None = None,
        min_area: float = 0,
        bbox: Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> UInt8[np.ndarray, "height width"]:
        """The values of `classes`, or 1 for binary change. 0 elsewhere, and where either date has no data."""
        values = self._models[0].predictor.classes.coding * (np.arange(256) != IGNORED)
        return self._looked_up(values, before, after, self._drawing(threshold, min_area), bbox, options)

    def _looked_up(
        self,
        table: np.ndarray,
        before: ImageSource,
        after: ImageSource,
        drawing: Drawing,
        bbox: Sequence[float] | None,
        options: Options,
    ) -> np.ndarray:
        """The scene's label, as that table translates it."""
        mapper, read_options = self._split(options)

        def sink(scene: Scene, tiles: Predictions) -> np.ndarray:
            steps = mapped(blended(mapper, scene, tiles), ObjectFinder(scene.grid, drawing.min_area), drawing)
            strips = (Strip(top, table[values]) for _, masks, _ in steps for top, values in masks)
            return gathered(strips, scene.grid, table.dtype.type)

        return mapper.run(_of_interest([open_scene(before, after, bbox, read_options)]), sink)[0]

    def write(
        self,
        before: ImageSource,
        after: ImageSource,
        out: File,
        *,
        probability: File | None = None,
        polygons: File | None = None,
        preview: File | None = None,
        threshold: float | None = None,
        min_area: float = 0,
        bbox: Sequence[float] | None = None,
        simplify: float = 0,
        regularize: bool = False,
        split: bool = False,
        overwrite: bool = False,
        **options: Unpack[Options],
    ) -> Summary:
        """Maps a pair of any size, or two folders, into files. Either all of them appear or none.

        A file that cdjax did not write, or that was edited since, is replaced only with `overwrite`.
        """
        named = {"out": out, "probability": probability, "polygons": polygons, "preview": preview}
        wanted = {option: Path(path).expanduser() for option, path in named.items() if path is not None}
        require(
            polygons or not (simplify or regularize),
            "--simplify and --regularize redraw polygons. Add --polygons.",
        )
        write = self._writer(threshold, min_area, bbox, simplify, regularize, split, **options)
        return write(plan_jobs(before, after, wanted, options.get("aoi"), overwrite)).summary

    def _writer(
        self,
        threshold: float | None,
        min_area: float,
        bbox: Sequence[float] | None,
        simplify: float = 0,
        regularize: bool = False,
        split: bool = False,
        **options: Unpack[Options],
    ) -> Callable[[list[Job]], Written]:
        """Checks the options now. What it returns writes the files of all its jobs, or of none."""
        require(0 <= simplify < math.inf, f"--simplify is {simplify}. Give 0 or more metres.")
        mapper, read_options = self._split(options)
        drawing = self._drawing(threshold, min_area)._replace(
            simplify=simplify, regularize=regularize, split=split
        )

        def write(jobs: list[Job]) -> Written:
            targets: dict[Scene, Targets] = dict(job.open(bbox, read_options) for job in jobs)
            if len(jobs) > 1 or not jobs[0].name:  # A worker gets one pair of many, which may lie outside.
                _of_interest(list(targets))
            files = [path for its in targets.values() for path in its.values()]

            def sink(scene: Scene, tiles: Predictions) -> Summary:
                scratch = {option: stage(path) for option, path in reversed(targets[scene].items())}
                return write_map(mapper, scene, tiles, scratch, drawing)

            with sealing(jobs[0].overwrite) as stage:
                summary = total(mapper.run(list(targets), sink))
            return Written(summary, files, mapper.findings)

        return write

    def _drawing(self, threshold: float | None, min_area: float) -> Drawing:
        require(0 <= min_area < math.inf, f"The minimum area is {min_area}. Give 0 or more.")
        return Drawing(checked_threshold(self.threshold if threshold is None else threshold), min_area)

    def _split(self, options: Options) -> tuple[Mapper, ReadOptions]:
        rest: dict[str, Any] = dict(options)
        read_options = {name: rest.pop(name) for name in _OF_READING if name in rest}
        if aoi := rest.pop("aoi", None):
            read_options["aoi"] = only_layer(os.fspath(aoi), "--aoi")
        if rest.pop("resample", False):
            known = self._models[0].predictor.bands.metadata
            read_options["pixel_size"] = size = known and known.pixel_size
            require(size, "This model does not record its pixel size. Leave out --resample.")
        return Mapper(self._models, **rest), ReadOptions(**read_options, bands=tuple(rest.get("bands") or ()))


def _of_interest(scenes: list[Scene]) -> list[Scene]:
    if (layer := scenes[0].options.aoi) and not any(scene.touches(scene.grid.whole) for scene in scenes):
        raise misses(layer, scenes[0].name if len(scenes) == 1 else "every pair")
    return scenes

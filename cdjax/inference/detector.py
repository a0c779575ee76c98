"""What `cdjax.load` returns."""

import dataclasses
import math
import os
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np
from jaxtyping import Bool, Float

from cdjax.errors import require
from cdjax.files import replacing_all
from cdjax.findings import Finding
from cdjax.imagery.dates import ReadOptions
from cdjax.imagery.pairs import CHANGED
from cdjax.inference.engine import Predictions
from cdjax.inference.jobs import Job, Targets, plan_jobs
from cdjax.inference.mapping import Mapper
from cdjax.inference.objects import ObjectFinder
from cdjax.inference.saved import SavedModel, checked_threshold
from cdjax.inference.scene import ImageSource, Scene, open_scene
from cdjax.inference.sinks import Summary, blended, gathered, total, write_map
from cdjax.outputs.rasters import Strip
from cdjax.outputs.replaceable import require_replaceable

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
            return gathered(blended(mapper, scene, tiles), scene.grid, np.float32)

        return mapper.run([open_scene(before, after, bbox, read_options)], sink)[0]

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
        (mapper, read_options), decision = self._split(options), self._decision(threshold, min_area)

        def sink(scene: Scene, tiles: Predictions) -> np.ndarray:
            finder = ObjectFinder(scene.grid, *decision, with_outlines=False)
            masks = (mask for strip in blended(mapper, scene, tiles) for mask in finder.add(strip)[0])
            return gathered((Strip(top, values == CHANGED) for top, values in masks), scene.grid, bool)

        return mapper.run([open_scene(before, after, bbox, read_options)], sink)[0]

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
        **options: Unpack[Options],
    ) -> Summary:
        """Maps a pair of any size, or two folders, into files. Either all of them appear or none."""
        named = {"out": out, "probability": probability, "polygons": polygons, "preview": preview}
        wanted = {option: Path(path).expanduser() for option, path in named.items() if path is not None}
        write = self._writer(threshold, min_area, bbox, **options)
        return write(plan_jobs(before, after, wanted)).summary

    def _writer(
        self,
        threshold: float | None,
        min_area: float,
        bbox: Sequence[float] | None,
        **options: Unpack[Options],
    ) -> Callable[[list[Job]], Written]:
        """Checks the options now. What it returns writes the files of all its jobs, or of none."""
        (mapper, read_options), decision = self._split(options), self._decision(threshold, min_area)

        def write(jobs: list[Job]) -> Written:
            targets: dict[Scene, Targets] = dict(job.open(bbox, read_options) for job in jobs)
            files = [path for its in targets.values() for path in its.values()]

            def sink(scene: Scene, tiles: Predictions) -> Summary:
                scratch = {option: stage(path) for option, path in reversed(targets[scene].items())}
                return write_map(mapper, scene, tiles, scratch, *decision)

            with replacing_all() as stage:
                summary = total(mapper.run(list(targets), sink))
                for path in files:
                    require_replaceable(path)
            return Written(summary, files, mapper.findings)

        return write

    def _decision(self, threshold: float | None, min_area: float) -> tuple[float, float]:
        require(0 <= min_area < math.inf, f"The minimum area is {min_area}. Give 0 or more.")
        return checked_threshold(self.threshold if threshold is None else threshold), min_area

    def _split(self, options: Options) -> tuple[Mapper, ReadOptions]:
        rest: dict[str, Any] = dict(options)
        read_options = {name: rest.pop(name) for name in _OF_READING if name in rest}
        if rest.pop("resample", False):
            known = self._models[0].predictor.bands.metadata
            read_options["pixel_size"] = size = known and known.pixel_size
            require(size, "This model does not record its pixel size. Leave out --resample.")
        return Mapper(self._models, **rest), ReadOptions(**read_options, bands=tuple(rest.get("bands") or ()))

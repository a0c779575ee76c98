"""Defines `Detector`, which `cdjax.load` returns, and checks the options that a Python caller gives."""

import dataclasses
import math
import os
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack

import numpy as np
from jaxtyping import Bool, Float, UInt8

from cdjax.imagery import IGNORED, ReadOptions, only_layer
from cdjax.imagery.reconciling.dates import TOLERATED_RESOLUTION
from cdjax.inference.polygons.outlines import Drawing
from cdjax.inference.saved import SavedModel, checked_threshold
from cdjax.inference.scenes.jobs import MapWriter, require_within_aoi
from cdjax.inference.scenes.mapping import FittedMapper, Mapper, Method
from cdjax.inference.scenes.scene import ImageSource, Scene, open_scene
from cdjax.inference.scenes.sinks import Summary, label_array, probability_array
from cdjax.runtime import quoting_arguments, require, user_path

File = str | os.PathLike


class Options(TypedDict, total=False):
    """These keywords are accepted by every method of `Detector`."""

    tile_size: int | None
    """The side of a tile, in the images' pixels. By default it is the size that training scored."""
    overlap: int | None
    """How far neighbouring tiles overlap, in pixels. By default it is an eighth of a tile."""
    flips: bool
    """Averages over the four mirror images, at four times the cost."""
    test_scales: Sequence[float]
    """Averages the logits of the images at these scales, such as (1, 1.25)."""
    precision: str
    """The network's number type: "float32", "bfloat16", "float64" on a CPU, or "auto" for the fastest."""
    bands: Sequence[int] | None
    """The bands to use, counted from 1."""
    scale: float | None
    """Multiplies the pixels' values."""
    resample: bool | None
    """By default the model sees pixels of its own size. True also writes the map at that size."""
    aoi: File | None
    """A file of polygons. Outside them nothing is read, and the map has no data."""

    # `cdjax.imagery.options.ReadKeys` explains the rest.
    nodata: float | None
    keep_clouds: bool
    keep_collars: bool
    before_scale: float | None
    after_scale: float | None
    before_offset: float
    after_offset: float
    align: bool | None
    accept: str


@dataclasses.dataclass(frozen=True)
class Detector:
    """A detector maps change with one model, with the mean of several, or by a method that needs none.

    An image is a path, or an array with the bands last. `bbox` is (xmin, ymin, xmax, ymax) in the earlier
    date's CRS, and `min_area` is in square metres. Both count pixels in images without a CRS.
    """

    _models: tuple[SavedModel, ...]
    _method: Method | None = None

    @property
    def threshold(self) -> float:
        """Returns the threshold saved with the model, or the mean of an ensemble's."""
        return statistics.fmean([model.threshold for model in self._models] or [0.5])

    @property
    def classes(self) -> dict[str, int]:
        """Returns each class's value in a map, by its name. It is empty for a binary model."""
        classes = (self._method or self._models[0].predictor).classes
        return dict(zip(classes.names, classes.codes, strict=True))

    @quoting_arguments
    def probability(
        self,
        before: ImageSource,
        after: ImageSource,
        *,
        bbox: Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> Float[np.ndarray, "height width"]:
        """Returns P(change) on the earlier date's grid, with NaN where either date has no data."""
        return probability_array(*self._opened(before, after, bbox, options))

    @quoting_arguments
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
        """Returns True where the scene has changed, and False elsewhere and where either date has no data."""
        drawing = self._drawing(threshold, min_area)
        mapper, scene = self._opened(before, after, bbox, options)
        return label_array(mapper, scene, drawing, mapper.classes.changes)

    @quoting_arguments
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
        """Returns each pixel's value of `classes`, or 1 for binary change. No change and no data are 0."""
        drawing = self._drawing(threshold, min_area)
        mapper, scene = self._opened(before, after, bbox, options)
        return label_array(mapper, scene, drawing, mapper.classes.coding * (np.arange(256) != IGNORED))

    @quoting_arguments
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
        wanted = {option: user_path(path) for option, path in named.items() if path is not None}
        writer = self._writer(threshold, min_area, bbox, simplify, regularize, split, **options)
        targets = dict(map(writer.open, writer.plan(before, after, wanted, overwrite)))
        require_within_aoi(targets)
        return writer.write(targets, overwrite)

    def _writer(
        self,
        threshold: float | None = None,
        min_area: float = 0,
        bbox: Sequence[float] | None = None,
        simplify: float = 0,
        regularize: bool = False,
        split: bool = False,
        **options: Unpack[Options],
    ) -> MapWriter:
        require(0 <= simplify < math.inf, f"--simplify is {simplify}. Give 0 or more metres.")
        mapper, read_options = self._split(options)
        drawing = self._drawing(threshold, min_area)
        drawing = drawing._replace(simplify=simplify, regularize=regularize, split=split)
        return MapWriter(mapper, read_options, drawing, bbox)

    def _opened(
        self, before: ImageSource, after: ImageSource, bbox: Sequence[float] | None, options: Options
    ) -> tuple[Mapper, Scene]:
        mapper, read_options = self._split(options)
        require_within_aoi([scene := open_scene(before, after, bbox, read_options)])
        return mapper, scene

    def _drawing(self, threshold: float | None, min_area: float) -> Drawing:
        threshold, min_area = plain((threshold, min_area))
        require(0 <= min_area < math.inf, f"The minimum area is {min_area}. Give 0 or more.")
        return Drawing(checked_threshold(self.threshold if threshold is None else threshold), min_area)

    def _split(self, options: Options) -> tuple[Mapper, ReadOptions]:
        """Splits the options into those of the engine and those of reading."""
        reading, learnt = ReadOptions.among(plain(options)), (self._method or self._models[0].predictor).bands
        known = learnt.metadata if learnt else None
        rest: dict[str, Any] = {name: value for name, value in plain(options).items() if name not in reading}
        rest |= {name: whole(name, rest.get(name)) for name in ("tile_size", "overlap")}
        bands, aoi, size = band_numbers(options.get("bands")), options.get("aoi"), known and known.pixel_size
        remedy = "Leave out --resample."
        require(size or not options.get("resample"), f"This model does not record its pixel size. {remedy}")
        if options.get("resample") is not False:
            self._require_one_pixel_size()
        layer = only_layer(os.fspath(aoi), "--aoi") if aoi else None
        reading |= {"bands": bands, "aoi": layer, "pixel_size": size}
        if learnt and learnt.is_standardized:
            reading |= {"standardize": True, "bands": bands or learnt.numbers}
        rest["bands"] = bands or None
        mapper = FittedMapper(self._method, **rest) if self._method else Mapper(self._models, **rest)
        return mapper, ReadOptions(**reading)

    def _require_one_pixel_size(self) -> None:
        """Refuses an ensemble whose models need the dates resampled in different ways."""
        known = (model.predictor.bands.metadata for model in self._models)
        if sizes := [each.pixel_size for each in known if each and each.pixel_size]:
            cause = f"The models were trained on pixels of {min(sizes):.3g} to {max(sizes):.3g} m."
            remedy = "Use each alone, or add --no-resample."
            require(max(sizes) / min(sizes) <= TOLERATED_RESOLUTION, f"{cause} {remedy}")


def plain(value: Any) -> Any:
    """Returns arrays as lists and their scalars as Python's, also within lists and dicts."""
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def whole(name: str, value: Any) -> Any:
    """Returns the option as an `int`, or None if it was not given."""
    value = plain(value)
    require(value is None or _is_whole(value), f"{name} is {value!r}. Give a whole number.")
    return None if value is None else int(value)


def band_numbers(bands: Any) -> tuple[int, ...]:
    bands = () if bands is None else plain(bands)
    remedy = "Give a list of numbers counted from 1, such as [4, 3, 2]."
    require(isinstance(bands, Sequence) and all(map(_is_whole, bands)), f"bands is {bands!r}. {remedy}")
    return tuple(map(int, bands))


def _is_whole(value: Any) -> bool:
    return type(value) is int or (type(value) is float and value.is_integer())

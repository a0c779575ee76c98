"""Sets the engine up for whole scenes: with trained models, or with a method that is fitted to each scene."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import rasterio

from cdjax.imagery import BINARY, Bands, Classes, ModelInput, Raw, Window, describe_bands, measure
from cdjax.inference import engine
from cdjax.inference.engine import Probability
from cdjax.inference.saved import SavedModel
from cdjax.inference.scenes.scene import Scene
from cdjax.inference.sources import scene_source
from cdjax.inference.tiles.blending import Tiling
from cdjax.inference.tiles.ensemble import Ensemble
from cdjax.methods.plugins import network_name
from cdjax.runtime import Finding, progress, require

R = TypeVar("R")

_LEAST_CACHE, _MOST_CACHE, _BLOCK = 32 * 2**20, 256 * 2**20, 512
_VALUES_AHEAD = 16 * 3 * 512**2
"""This many pixel values are predicted ahead, to keep the devices busy while a strip is written."""
Fit = tuple[Tiling, Callable[[Raw, Window], Probability]]
"""A fit is a scene's tiles, and the function that maps one of them, given its window in the files."""
SAMPLED_TILES = 48


class Mapper:
    """A mapper runs the engine over scenes, and collects in `findings` what it had to assume."""

    def __init__(
        self,
        models: Sequence[SavedModel],
        tile_size: int | None = None,
        overlap: int | None = None,
        flips: bool = False,
        bands: Sequence[int] | None = None,
        scale: float | None = None,
        precision: str = "float32",
        test_scales: Sequence[float] = (1.0,),
    ) -> None:
        size = models[0].predictor.tile_size if tile_size is None else tile_size
        self._overlap = size // 8 if overlap is None else overlap
        for model in models:
            model.predictor.require_tile_size(size)
        remedy = f"Give 0 to {size // 2} pixels, which is half a tile."
        require(0 <= self._overlap <= size // 2, f"The overlap is {overlap}. {remedy}")
        self._ensemble = Ensemble(models, size, flips, precision, test_scales)
        self._bands, self._scale = bands, scale
        self.name = " and ".join(f"the network {network_name(each.predictor.network)}" for each in models)
        self.findings: list[Finding] = []
        self.shown_bands, self.classes = models[0].predictor.bands, models[0].predictor.classes
        agree = all(model.predictor.classes.names == self.classes.names for model in models)
        require(agree, "The models differ in their classes. Average only those that have the same.")

    def tiling(self, scene: Scene) -> Tiling:
        return Tiling(*scene.whole[2:], self._ensemble.tile_size, self._overlap)

    def run(self, scenes: Sequence[Scene], sink: Callable[[Scene, engine.Predictions], R]) -> list[R]:
        """Returns what `sink` makes of each scene, once all scenes' bands and values are found to suit."""
        for scene in progress.track(scenes, "Checking", len(scenes)):
            self._check(scene, self._inputs(scene))
        size, launch = self._ensemble.tile_size, self._ensemble.launch
        tilings = list(map(self.tiling, scenes))
        # In runs of tiles. Only the next launch is read ahead, so that the progress shown is true.
        launched = math.ceil(launch.slots * jax.local_device_count() / launch.longest_run)
        source = scene_source(scenes, tilings, self._inputs, self._say, launch.longest_run)
        ahead = max(_VALUES_AHEAD // (len(self.shown_bands) * size**2 * launch.longest_run), launched)
        with rasterio.Env(GDAL_CACHEMAX=max(cache_bytes(scene, size) for scene in scenes)):
            return engine.run(source._replace(ahead=launched + 1), self._ensemble, sink, ahead)

    def _check(self, scene: Scene, inputs: list[ModelInput]) -> None:
        self._say(scene.notes)
        samples = scene.samples()
        for fit in inputs:
            fit.require_range(samples, scene.name)
            self._say(scene.options.judged(fit.notes(), scene.name))

    def _say(self, notes: Iterable[Finding]) -> None:
        new = [note for note in dict.fromkeys(notes) if note not in self.findings]
        self.findings += new
        progress.say(*new)

    def _inputs(self, scene: Scene) -> list[ModelInput]:
        return [
            ModelInput(each.predictor.bands, self._bands, self._scale, scene.has_alpha, scene.metadata)
            for each in self._ensemble.models
        ]


def cache_bytes(scene: Scene, tile_size: int) -> int:
    """Sizes GDAL's cache to hold the blocks of a row of tiles, since the next row reads some of them again.

    By default it would fill a twentieth of the memory. If the row is too large, none of it is kept.
    """
    pixel = 2 * scene.metadata.count * np.dtype(scene.metadata.dtype).itemsize
    blocks = (tile_size + _BLOCK) * scene.whole.width * pixel
    return _LEAST_CACHE + max(5 * tile_size * scene.row_bytes // 4, blocks if blocks <= _MOST_CACHE else 0)


class Method(NamedTuple):
    name: str
    fit: Callable[[Scene, ModelInput], Fit]
    classes: Classes = BINARY
    bands: Bands | None = None
    """These are the bands that it has learnt from. Without them, it takes each scene's own."""


class FittedMapper(Mapper):
    """This mapper has no network. It fits its method to each scene before it maps it."""

    def __init__(self, method: Method, bands: Sequence[int] | None = None, **of_models: object) -> None:
        for name, value in of_models.items():
            is_default = value is None or value is False or value in ("float32", (1.0,))
            require(is_default, f"--{name.replace('_', '-')} is an option of a trained model. Leave it out.")
        self._method, self._bands, self.findings = method, bands, []
        self.name, self.classes = method.name, method.classes

    def tiling(self, scene: Scene) -> Tiling:
        return self._tiling

    def run(self, scenes: Sequence[Scene], sink: Callable[[Scene, engine.Predictions], R]) -> list[R]:
        return [self._run(scene, sink) for scene in scenes]

    def _run(self, scene: Scene, sink: Callable[[Scene, engine.Predictions], R]) -> R:
        self.shown_bands = self._method.bands or self._measured(scene)
        chosen = ModelInput(self.shown_bands, self._bands, None, scene.has_alpha, scene.metadata)
        self._check(scene, [chosen])

        def predict(tile: engine.Tile) -> tuple[engine.Tile, Probability]:
            assert tile.fades
            found = probability(Raw(*tile.dates[0], tile.valid, None), scene.in_the_file(tile.window))
            found = found * (tile.fades.rows[:, None] * tile.fades.columns)
            return tile, found if tile.valid is None else np.where(tile.valid, found, np.float32(np.nan))

        self._tiling, probability = self._method.fit(scene, chosen)
        source = scene_source([scene], [self._tiling], lambda _: [chosen], self._say, 1)
        with rasterio.Env(GDAL_CACHEMAX=cache_bytes(scene, self._tiling.size)):
            return engine.run(source, lambda tiles: (predict(tile) for tile in tiles), sink)[0]

    def _measured(self, scene: Scene) -> Bands:
        count, sample = scene.metadata.count, sample_of(scene, Tiling(*scene.whole[2:], 256, 0))
        numbers = tuple(self._bands or range(1, count + 1))
        require(1 <= min(numbers) <= max(numbers) <= count, f"{scene.name} has bands 1 to {count}.")
        moments = [measure(date, raw.valid) for raw in sample for date in raw[:2]]
        bands = describe_bands(numbers, count, scene.metadata.dtype, moments)
        return dataclasses.replace(bands, metadata=scene.metadata.select(numbers))


def sample_of(scene: Scene, tiling: Tiling, chosen: ModelInput | None = None) -> list[Raw]:
    """Returns some of the tiles that have data or, if none has, a black pixel to fit to."""
    black = np.zeros((1, 1, scene.metadata.count), scene.metadata.dtype)
    found = scene.with_data(tiling, SAMPLED_TILES, len(tiling)) or [Raw(black, black, None, None)]
    return [Raw(*chosen(raw), raw.valid, None) for raw in found] if chosen else found

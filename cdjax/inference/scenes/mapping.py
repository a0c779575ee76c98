"""Sets the engine up for whole scenes, with the options of `predict`."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import jax
import numpy as np
import rasterio

from cdjax.imagery.model_input import ModelInput
from cdjax.inference import engine
from cdjax.inference.saved import SavedModel
from cdjax.inference.scenes.scene import Scene
from cdjax.inference.sources import scene_source
from cdjax.inference.tiles.blending import Tiling
from cdjax.inference.tiles.ensemble import Ensemble
from cdjax.methods.plugins import network_name
from cdjax.runtime import progress
from cdjax.runtime.errors import Finding, require

R = TypeVar("R")

_LEAST_CACHE, _MOST_CACHE, _BLOCK = 32 * 2**20, 256 * 2**20, 512
_VALUES_AHEAD = 16 * 3 * 512**2
"""This many pixel values are predicted ahead, to keep the devices busy while a strip is written."""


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
    ) -> None:
        size = models[0].predictor.tile_size if tile_size is None else tile_size
        self._overlap = size // 8 if overlap is None else overlap
        for model in models:
            model.predictor.require_tile_size(size)
        require(
            0 <= self._overlap <= size // 2,
            f"The overlap is {overlap}. Give 0 to {size // 2} pixels, which is half a tile.",
        )
        self._ensemble, self._bands, self._scale = Ensemble(models, size, flips, precision), bands, scale
        self.name = " and ".join(f"the network {network_name(each.predictor.network)}" for each in models)
        self.findings: list[Finding] = []
        self.shown_bands, self.classes = models[0].predictor.bands, models[0].predictor.classes
        require(
            all(model.predictor.classes.names == self.classes.names for model in models),
            "The models differ in their classes. Average only those that have the same.",
        )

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

"""Sets the engine up for a method that has no network, and is fitted to each scene before it maps it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import rasterio

from cdjax.imagery.bands import Bands, describe_bands, measure
from cdjax.imagery.labels.classes import BINARY, Classes
from cdjax.imagery.model_input import ModelInput
from cdjax.imagery.pairs import Raw, Window
from cdjax.inference import engine
from cdjax.inference.decisions import Probability
from cdjax.inference.scenes.mapping import Mapper, R, cache_bytes
from cdjax.inference.scenes.scene import Scene
from cdjax.inference.sources import scene_source
from cdjax.inference.tiles.blending import Tiling
from cdjax.runtime.errors import require

Fit = tuple[Tiling, Callable[[Raw, Window], Probability]]
"""A fit is a scene's tiles, and the function that maps one of them, given its window in the files."""
SAMPLED_TILES = 48


class Method(NamedTuple):
    name: str
    fit: Callable[[Scene, ModelInput], Fit]
    classes: Classes = BINARY
    bands: Bands | None = None
    """These are the bands that it has learnt from. Without them, it takes each scene's own."""


class FittedMapper(Mapper):
    def __init__(self, method: Method, bands: Sequence[int] | None = None, **of_models: object) -> None:
        for name, value in of_models.items():
            is_default = value is None or value is False or value == "float32"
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

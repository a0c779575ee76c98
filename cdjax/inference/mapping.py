"""P(change) over whole scenes, as a stream. Reading, computing and the caller's work each have a thread."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import rasterio

from cdjax import progress
from cdjax.errors import require
from cdjax.imagery.model_input import ModelInput
from cdjax.imagery.pairs import Image, Valid, Window
from cdjax.inference.blending import Strip, Tiling
from cdjax.inference.saved import SavedModel
from cdjax.inference.scene import Scene, has_data
from cdjax.inference.streams import copies, in_a_thread
from cdjax.runtime import devices

_FLIPS = ((), (0,), (1,), (0, 1))
_GDAL_CACHE_BYTES = 32 * 2**20
_VALUES_AHEAD = 16 * 3 * 512**2
"""Enough to keep the devices busy while a strip is written."""


class Tile(NamedTuple):
    scene: int
    window: Window
    dates: list[tuple[Image, Image]]
    """As each model takes them."""
    valid: Valid


class Mapper:
    def __init__(
        self,
        models: Sequence[SavedModel],
        tile_size: int | None = None,
        overlap: int | None = None,
        flips: bool = False,
        bands: Sequence[int] | None = None,
        scale: float | None = None,
    ) -> None:
        self.tile_size = models[0].predictor.tile_size if tile_size is None else tile_size
        self.overlap = self.tile_size // 8 if overlap is None else overlap
        for model in models:
            model.predictor.require_tile_size(self.tile_size)
        require(
            0 <= self.overlap <= self.tile_size // 2,
            f"The overlap is {self.overlap}. Give 0 to {self.tile_size // 2} pixels, which is half a tile.",
        )
        self._models, self._flips = models, _FLIPS if flips else _FLIPS[:1]
        self._bands, self._scale = bands, scale
        self._said: set[str] = set()
        self.shown_bands = models[0].predictor.bands

    def check(self, scene: Scene) -> None:
        """Refuses a scene whose bands or values do not suit a model."""
        self._say(scene.notes)
        samples = scene.samples()
        for fit in self._fits(scene):
            fit.require_range(samples, scene.name)
            self._say(fit.notes())

    def _say(self, notes: Iterable[str]) -> None:
        for note in notes:
            if note not in self._said:
                self._said.add(note)
                progress.say(note)

    @contextlib.contextmanager
    def stream(
        self, scenes: Sequence[Scene], watch: Callable[[Tile], None] = lambda tile: None
    ) -> Iterator[Iterator[Iterator[Strip]]]:
        """Each scene's strips in turn. Tiles of several scenes share a batch, and `watch` sees each."""
        tilings = [Tiling(*scene.grid[:2], self.tile_size, self.overlap) for scene in scenes]
        # By default GDAL fills a twentieth of the memory. It need only hold a row of tiles, if that.
        cache = _GDAL_CACHE_BYTES + 5 * self.tile_size * max(scene.row_bytes for scene in scenes) // 4
        ahead = max(_VALUES_AHEAD // (len(self.shown_bands) * self.tile_size**2), devices.tiles_at_once())
        with (
            rasterio.Env(GDAL_CACHEMAX=cache),
            in_a_thread(self._read(scenes, tilings), 2 * devices.tiles_at_once()) as tiles,
            in_a_thread(self._predict(tiles), ahead) as predictions,
        ):
            yield _by_scene(predictions, tilings, watch)

    def _fits(self, scene: Scene) -> list[ModelInput]:
        return [
            ModelInput(each.predictor.bands, self._bands, self._scale, scene.has_alpha, scene.description)
            for each in self._models
        ]

    def _read(self, scenes: Sequence[Scene], tilings: list[Tiling]) -> Generator[Tile]:
        done = itertools.count(1)
        with progress.bar("Mapping", sum(map(len, tilings))) as show:
            for index, (scene, tiling) in enumerate(zip(scenes, tilings, strict=True)):
                fits = self._fits(scene)
                with scene.reader() as read:
                    for window in tiling:
                        if has_data(raw := read(window)):
                            self._say(raw.notes)
                            yield Tile(index, window, [fit(raw) for fit in fits], raw.valid)
                        show(next(done), "")

    def _predict(self, tiles: Iterator[Tile]) -> Generator[tuple[Tile, np.ndarray]]:
        """The mean over models and flips."""

        def opinions(index: int, tiles: Iterator[Tile]) -> Iterator[tuple[Tile, np.ndarray]]:
            model = self._models[index]
            predictor = dataclasses.replace(model.predictor, tile_size=self.tile_size)
            views = (
                (np.flip(tile.dates[index][0], axes), np.flip(tile.dates[index][1], axes), (tile, axes))
                for tile in tiles
                for axes in self._flips
            )
            for probability, (tile, axes) in predictor.stream(
                model.variables, views, devices.tiles_at_once()
            ):
                yield tile, np.flip(probability, axes)

        members = list(itertools.starmap(opinions, enumerate(copies(tiles, len(self._models)))))
        for of_one_tile in zip(*(member for member in members for _ in self._flips), strict=True):
            tile, mean = of_one_tile[0][0], np.mean([each for _, each in of_one_tile], axis=0)
            yield tile, mean if tile.valid is None else np.where(tile.valid, mean, np.float32(np.nan))


def _by_scene(
    predictions: Iterator[tuple[Tile, np.ndarray]], tilings: list[Tiling], watch: Callable[[Tile], None]
) -> Iterator[Iterator[Strip]]:
    upcoming = next(predictions, None)

    def of_scene(index: int) -> Iterator[tuple[Window, np.ndarray]]:
        nonlocal upcoming
        while upcoming and upcoming[0].scene == index:
            tile, probability = upcoming
            watch(tile)
            yield tile.window, probability
            upcoming = next(predictions, None)

    for index, tiling in enumerate(tilings):
        yield tiling.blend(of_scene(index))

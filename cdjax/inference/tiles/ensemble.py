"""Predicts tiles for the engine, as the mean over several models, scales and mirror images."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Generator, Iterator, Sequence

import jax
import numpy as np

from cdjax.inference.engine import Predictions, Tile
from cdjax.inference.saved import SavedModel
from cdjax.inference.tiles.blending import Fades
from cdjax.inference.tiles.predictor import checked_scales
from cdjax.inference.tiles.ribbons import Run
from cdjax.models.ops.lowering import chosen_precision
from cdjax.runtime import devices

_FLIPS = ((), (0,), (1,), (0, 1))


@dataclasses.dataclass(frozen=True)
class Ensemble:
    models: Sequence[SavedModel]
    tile_size: int
    flips: bool = False
    precision: str = "float32"
    scales: Sequence[float] = (1.0,)

    @functools.cached_property
    def launch(self) -> devices.Launch:
        parameters = max(sum(leaf.size for leaf in jax.tree.leaves(each.variables)) for each in self.models)
        zoom = max(1, *(each.predictor.zoom for each in self.models)) * max(checked_scales(self.scales))
        return devices.launch_of(round(self.tile_size * zoom), parameters)

    def __call__(self, tiles: Iterator[Tile]) -> Generator[tuple[Tile, np.ndarray], None, None]:
        """Yields each tile with its probability, which is NaN where the tile has no data."""
        precision = chosen_precision(self.precision, jax.default_backend())
        flips = _FLIPS if self.flips else _FLIPS[:1]

        def opinions(index: int, tiles: Iterator[Tile]) -> Predictions:
            model = self.models[index]
            predictor = dataclasses.replace(model.predictor, tile_size=self.tile_size, precision=precision)
            predictor = dataclasses.replace(predictor, scales=checked_scales(self.scales))
            runs = (
                Run(*tile.dates[index], tile.fades or Fades.of_one_tile(*tile.window[2:]), tile)
                for tile in tiles
            )
            mirrored = (run.mirrored(axes) for run in runs for axes in flips)
            maps = predictor.stream(model.variables, mirrored, self.launch)
            for (run, probability), axes in zip(maps, itertools.cycle(flips)):
                yield run.tag, np.flip(probability, tuple(axis - 2 for axis in axes))

        members = [opinions(*each) for each in enumerate(_copies(tiles, len(self.models)))]
        for of_one_tile in zip(*(member for member in members for _ in flips), strict=True):
            tile, mean = of_one_tile[0]
            if len(of_one_tile) > 1:
                mean = np.mean([each for _, each in of_one_tile], axis=0)
            yield tile, mean if tile.valid is None else np.where(tile.valid, mean, np.float32(np.nan))


def _copies(tiles: Iterator[Tile], count: int) -> list[Iterator[Tile]]:
    """Copies an iterator. `itertools.tee` would keep up to 57 tiles that every copy has passed."""
    queues = [collections.deque[Tile | None]() for _ in range(count)]

    def take(own: collections.deque[Tile | None]) -> Tile | None:
        if not own:
            tile = next(tiles, None)
            for queue in queues:
                queue.append(tile)
        return own.popleft()

    return [iter(functools.partial(take, queue), None) for queue in queues]

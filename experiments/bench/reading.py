"""How fast a scene's tiles are read, which is what a GPU waits for when it maps one."""

import collections
from pathlib import Path

import rasterio
import rasterio.windows

from cdjax.cores import usable_cores
from cdjax.imagery.dates import ReadOptions
from cdjax.inference.blending import Tiling
from cdjax.inference.scene import open_scene
from cdjax.inference.sources import scene_source
from experiments.bench.turns import Contender, race
from experiments.map_scaling import DATES, read_scenes, write_mosaic

_SIDE, _TILE = 8192, 252


def compare(root: Path, scratch: Path, repeats: int) -> None:
    write_mosaic(scratch, read_scenes(str(root)), _SIDE, _SIDE)
    paths, tiling = [scratch / date for date in DATES], Tiling(_SIDE, _SIDE, _TILE, _TILE // 8)
    scene = open_scene(*paths, None, ReadOptions())

    def plain() -> None:
        with rasterio.open(paths[0]) as before, rasterio.open(paths[1]) as after:
            for window in tiling:
                for file in (before, after):
                    file.read(window=rasterio.windows.Window.from_slices(*window.slices))

    def ours(readers: int) -> Contender:
        def run() -> None:
            source = scene_source([scene], [tiling], lambda _: [], lambda _: None, readers)
            collections.deque(source.tiles, maxlen=0)

        return Contender(run)

    makers = {
        "A loop over rasterio's windows": lambda: Contender(plain),
        "cdjax, one reader": lambda: ours(1),
        "cdjax, a reader for each core": lambda: ours(usable_cores()),
    }
    race(f"Reading two GeoTIFFs of {_SIDE} px in overlapping tiles of {_TILE} px", makers, repeats)

"""Seams, time and memory of `cdjax predict`, on mosaics of a data set's test scenes.

python -m experiments.map_scaling MODEL DATA
"""

import argparse
import collections
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import rasterio
import rasterio.windows

import cdjax
from cdjax.data.settings import DataSettings
from cdjax.data.splits.labeled import open_split
from cdjax.imagery.pairs import Pixels, Window
from cdjax.inference.engine import Tile
from cdjax.inference.saved import SavedModel, load_model
from cdjax.inference.tiles.blending import Tiling
from cdjax.inference.tiles.ensemble import Ensemble
from cdjax.runtime.allocator import restart_with_huge_pages

WHU = (15354, 32507)
A_TENTH = (4855, 10280)
DATES = ("before.tif", "after.tif")
NEAR = 8
"""How many pixels from a tile's border count as along it."""


def read_scenes(root: str) -> list[Pixels]:
    split = open_split(DataSettings(root), "test")
    return [
        Pixels(raw.before, raw.after, split.encoding.label(raw)) for raw in (p.read() for p in split.pairs)
    ]


def seams(model_path: Path, scenes: list[Pixels], size: int, columns: int = 10) -> None:
    """Shifts the tiles over one mosaic, and compares each pixel along a border with itself far from one."""
    rows = [scenes[start : start + columns] for start in range(0, len(scenes) - columns + 1, columns)][:6]
    before, after, label = (
        np.concatenate([np.concatenate([scene[part] for scene in row], 1) for row in rows])
        for part in range(3)
    )
    detector = cdjax.load(model_path)
    for overlap in (0, size // 8):
        wrong, along = [], []
        for shift in (size // 4, size // 2):
            bbox = (shift, shift, label.shape[1], label.shape[0])
            error = detector.predict(before, after, overlap=overlap, bbox=bbox) != label[shift:, shift:]
            border = np.zeros_like(error)
            for top, left, height, width in Tiling(*error.shape, size, overlap):
                for edge in (top, top + height):
                    border[max(edge - NEAR, 0) : edge + NEAR] = True
                for edge in (left, left + width):
                    border[:, max(edge - NEAR, 0) : edge + NEAR] = True
            common = np.s_[size - shift : -NEAR, size - shift : -NEAR]
            wrong.append(error[common])
            along.append(border[common])
        errors, borders = np.array(wrong), np.array(along)
        once = borders != borders[::-1]
        print(
            f"overlap {overlap}: wrong along borders {errors[borders].mean():.2%}, elsewhere "
            f"{errors[~borders].mean():.2%}; the same pixels along a border "
            f"{errors[once & borders].mean():.2%}, away from one {errors[once & ~borders].mean():.2%}",
            flush=True,
        )


def write_mosaic(folder: Path, scenes: list[Pixels], height: int, width: int) -> None:
    grid = {"crs": "EPSG:32649", "transform": rasterio.Affine(1, 0, 500_000, 0, -1, 2_500_000)}
    layout = {"tiled": True, "compress": "deflate", "zlevel": 1, "bigtiff": "yes"}
    for date in ("before", "after"):
        with rasterio.open(
            folder / f"{date}.tif", "w", "GTiff", width, height, 3, dtype="uint8", **grid, **layout
        ) as file:
            windows = Window(0, 0, height, width).tiles(len(scenes[0].label))
            for window, scene in zip(windows, itertools.cycle(scenes)):
                pixels = getattr(scene, date)[: window.height, : window.width].transpose(2, 0, 1)
                file.write(pixels, window=rasterio.windows.Window.from_slices(*window.slices))


def bare_rate(model: SavedModel, scene: Pixels, count: int = 100) -> float:
    """Tiles a second of the compiled network, on one tile again and again, with no file read or written."""
    size = model.predictor.tile_size
    dates = tuple(np.resize(date, (size, size, 3)) for date in scene[:2])
    tile, predict = Tile(0, Window(0, 0, size, size), [dates]), Ensemble([model], size)
    list(predict(iter([tile])))
    started = time.perf_counter()
    collections.deque(predict(itertools.repeat(tile, count)), maxlen=0)
    return count / (time.perf_counter() - started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("data")
    flags = parser.parse_args()
    model, scenes = load_model(flags.model), read_scenes(flags.data)
    size = model.predictor.tile_size
    seams(flags.model, scenes, size)
    for height, width in (A_TENTH, WHU):
        with tempfile.TemporaryDirectory() as scratch:
            write_mosaic(Path(scratch), scenes, height, width)
            rates = [bare_rate(model, scenes[0])]
            seconds, megabytes = run_cdjax(
                scratch, "predict", flags.model.resolve(), *DATES, "--out=change.tif"
            )
        rates.append(bare_rate(model, scenes[0]))
        rate = len(Tiling(height, width, size, size // 8)) / seconds
        print(
            f"{width} x {height}: {seconds:.0f} s, {megabytes:.0f} MB, {rate:.1f} tiles/s, "
            f"{rate / np.mean(rates):.0%} of the bare network's {rates[0]:.1f} to {rates[1]:.1f}",
            flush=True,
        )


def run_cdjax(folder: str | Path, *arguments: object) -> tuple[float, float]:
    """Seconds and megabytes. A small process starts it, since a child inherits its parent's peak memory."""
    command = [sys.executable, "-m", "cdjax.main", *map(str, arguments)]
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    started = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", measure, *command], cwd=folder)
    return time.perf_counter() - started, int(output.split()[-1]) / 1024


if __name__ == "__main__":
    restart_with_huge_pages("experiments.map_scaling")
    main()

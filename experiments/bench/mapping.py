"""The host's share of `predict`, from GeoTIFFs to a mask, which is what a GPU waits for when it maps."""

from collections.abc import Callable
from pathlib import Path

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import rasterio
import rasterio.windows

from cdjax.imagery.bands import RGB
from cdjax.inference.detector import Detector
from cdjax.inference.saved import SavedModel
from cdjax.inference.tiles.blending import Tiling
from cdjax.inference.tiles.predictor import Predictor
from cdjax.models.network import Images, Network, Output, Perturb, initialize, unperturbed
from cdjax.runtime.cores import usable_cores
from experiments.bench.turns import Contender, race
from experiments.map_scaling import DATES, read_scenes, write_mosaic

SIDE, TILE = 8192, 252
_TILING = Tiling(SIDE, SIDE, TILE, TILE // 8)


class Idle(Network):
    """Computes nothing, and finds no change."""

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        logits = self.param("logits", nn.initializers.zeros, (2,))
        return Output(jnp.broadcast_to(logits, (*before.shape[:-1], 2)), before)


def contenders(folder: Path) -> dict[str, Callable[[], object]]:
    paths = [folder / date for date in DATES]
    windows = [rasterio.windows.Window.from_slices(*window.slices) for window in _TILING]
    detector = Detector((SavedModel(Predictor(Idle(), RGB, 1, TILE), initialize(Idle(), 0, 3), 0.6),))

    def read() -> None:
        with rasterio.open(paths[0]) as before, rasterio.open(paths[1]) as after:
            for window in windows:
                before.read(window=window), after.read(window=window)

    def plain() -> None:
        """Later tiles overwrite earlier ones. It blends nothing, counts no object and makes no overview."""
        with (
            rasterio.open(paths[0]) as before,
            rasterio.open(paths[1]) as after,
            rasterio.open(folder / "plain.tif", "w", **before.profile | {"count": 1, "zlevel": 1}) as mask,
        ):
            for window in windows:
                dates = [file.read(window=window) for file in (before, after)]
                probability = np.full(dates[0].shape[1:], 0.5, np.float32)
                mask.write((probability > 0.6).astype(np.uint8), 1, window=window)

    return {
        "A loop over rasterio's windows, which reads and writes": plain,
        "That loop, only reading": read,
        "cdjax": lambda: detector.write(*paths, folder / "change.tif"),
    }


def compare(root: Path, scratch: Path, repeats: int) -> None:
    """Run it under `taskset` to choose the cores."""
    write_mosaic(scratch, read_scenes(str(root)), SIDE, SIDE)
    makers = {name: lambda run=run: Contender(run) for name, run in contenders(scratch).items()}
    cores = usable_cores()
    race(f"Mapping two GeoTIFFs of {SIDE} px with an idle network, on {cores} core(s)", makers, repeats)

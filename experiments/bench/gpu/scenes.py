"""`cdjax predict` on a large scene, beside a plain PyTorch loop with the same model."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
import rasterio.windows
import torch
from torch.nn import functional

from cdjax.inference.saved import SavedModel, load_model
from cdjax.inference.tiles.blending import Tiling
from experiments.bench import torch_networks
from experiments.bench.gpu import runs
from experiments.bench.gpu.results import Figures
from experiments.bench.gpu.setting import Setting
from experiments.map_scaling import DATES

_TILES_AT_ONCE = 32


def beside_torch(setting: Setting) -> Iterator[Figures]:
    """Both are in bfloat16. cdjax's seconds include starting Python and loading, and PyTorch's do not."""
    path, folder = runs.accurate_model(setting), setting.folder("scene", empty=True)
    side = runs.write_scene(setting, folder, 16_384)
    command = "predict", path, *(folder / date for date in DATES), "--precision=bfloat16"
    for name in ("cold", "again"):
        yield {f"{name}_s": setting.seconds(folder, *command, f"--out={folder / name}.tif")}

    model, device = load_model(path), "cpu" if setting.rehearses else "cuda"
    network = torch_networks.DinoFPN(model.predictor.network.zoom)
    torch_networks.load_variables(network, model.variables)
    network, started = network.to(device).eval(), time.perf_counter()
    _plain_loop(network, model, folder, side, device)
    yield {"torch_s": time.perf_counter() - started}
    with rasterio.open(folder / "again.tif") as ours, rasterio.open(folder / "torch.tif") as theirs:
        yield {"share_of_equal_pixels": float(np.mean((ours.read(1) > 0) == theirs.read(1)))}


@torch.no_grad()
def _plain_loop(network: torch.nn.Module, model: SavedModel, folder: Path, side: int, device: str) -> None:
    """Maps the same tiles, in batches. A later tile overwrites an earlier one, with no blending."""
    bands, size, zoom = model.predictor.bands, model.predictor.tile_size, model.predictor.zoom
    mean, std = (torch.tensor(each, device=device)[:, None, None] for each in (bands.mean, bands.std))
    windows = [
        rasterio.windows.Window.from_slices(*each.slices) for each in Tiling(side, side, size, size // 8)
    ]

    def read(file: rasterio.DatasetReader, some: list[rasterio.windows.Window]) -> torch.Tensor:
        tiles = torch.from_numpy(np.stack([file.read(window=window) for window in some])).to(device)
        return functional.interpolate((tiles - mean) / std, scale_factor=zoom, mode="bilinear")

    with (
        rasterio.open(folder / DATES[0]) as before,
        rasterio.open(folder / DATES[1]) as after,
        rasterio.open(folder / "torch.tif", "w", **before.profile | {"count": 1}) as out,
        torch.autocast(device, torch.bfloat16),
    ):
        for first in range(0, len(windows), _TILES_AT_ONCE):
            some = windows[first : first + _TILES_AT_ONCE]
            logits = network(read(before, some), read(after, some)).float()
            masks = functional.interpolate(logits, size, mode="bilinear").softmax(1)[:, 1] > model.threshold
            for window, mask in zip(some, masks.byte().cpu().numpy(), strict=True):
                out.write(mask, 1, window=window)

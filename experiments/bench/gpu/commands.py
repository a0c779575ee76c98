"""Whole commands, each in a process of its own. Their cache is empty at first."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import rasterio.windows
import torch

from cdjax.data import synthetic
from cdjax.files import cache_folder
from cdjax.imagery.bands import RGB
from cdjax.inference.blending import Tiling
from cdjax.inference.predictor import Predictor
from cdjax.inference.saved import SavedModel
from cdjax.models.dpt import DPT
from cdjax.models.network import initialize
from cdjax.training.log import read_log
from experiments.bench import torch_dpt, torch_networks
from experiments.map_scaling import DATES, read_scenes, write_mosaic

_TILE, _TILES_AT_ONCE = 252, 32


class Setting(NamedTuple):
    data: str
    scratch: Path
    tiny: bool

    def start(self, *arguments: object) -> subprocess.Popen:
        """Weights that are already here are not downloaded again."""
        if not (cache := self.scratch / "cache").exists():
            cache.mkdir()
            (cache / "weights").symlink_to(cache_folder() / "weights")
        command = [sys.executable, "-m", "cdjax.main", *map(str, arguments)]
        return subprocess.Popen(
            command, env=os.environ | {"CDJAX_CACHE": str(cache)}, stdout=subprocess.DEVNULL
        )

    def seconds(self, *arguments: object) -> float:
        started = time.perf_counter()
        if self.start(*arguments).wait():
            sys.exit("cdjax failed.")
        return time.perf_counter() - started

    def training(self, config: str, workdir: str, keys: dict[str, object]) -> list[str]:
        keys = {"data.root": self.root(), "data.tile_size": 256, "data.labeled_fraction": 0.05} | keys
        if config == "fpa_whu":  # Its speed does not depend on its weights.
            keys["model.pretrained"] = ""
        if self.tiny:
            keys |= {"train.steps": 4, "train.batch_size": 2, "train.log_every": 1, "data.crop_size": 32}
            keys |= {"model.name": "lite_fpn", "method.name": "supervised", "data.labeled_fraction": 0.25}
        flags = (f"--config.{key}={value}" for key, value in keys.items())
        return [f"--config={config}", f"--workdir={self.scratch / workdir}", *flags]

    def root(self) -> str:
        if self.data == synthetic.ROOT and not (self.scratch / "scenes").exists():
            synthetic.write_scenes(self.scratch / "scenes", size=256)
        return str(self.scratch / "scenes") if self.data == synthetic.ROOT else self.data


def quick(setting: Setting) -> dict[str, Any]:
    seconds = {
        f"{name}_s": setting.seconds(*setting.training("quick", name, {})) for name in ("cold", "again")
    }
    return seconds | {
        "test_iou": json.loads((setting.scratch / "again/results.json").read_text())["test"]["iou"]
    }


def start(setting: Setting) -> dict[str, Any]:
    """From the command to the first step's line in the log."""
    seconds = {}
    for config in ("accurate", "fpa_whu"):
        (own := setting._replace(scratch=setting.scratch / config)).scratch.mkdir()
        flags, started = own.training(config, "run", {"train.log_every": 1}), time.perf_counter()
        with own.start(*flags) as process:
            while not read_log(own.scratch / "run/metrics.jsonl"):
                if process.poll() is not None:
                    sys.exit("cdjax failed.")
                time.sleep(0.1)
            seconds[f"{config}_s"] = time.perf_counter() - started
            process.kill()
    return seconds


def whole_run(setting: Setting) -> dict[str, Any]:
    """The time of a step with its input, to set beside `fpa_cdjax`."""
    setting.seconds(*setting.training("fpa_whu", "run", {"train.steps": 1000}))
    *_, last = (line for line in read_log(setting.scratch / "run/metrics.jsonl") if "loss" in line)
    pairs = 2 if setting.tiny else 16
    return {"ms": 1000 * pairs / last["pairs_per_second"]} | {
        key: last[key] for key in last if "time_in" in key
    }


def scene(setting: Setting) -> dict[str, Any]:
    """`dpt` in bfloat16 on GeoTIFFs. cdjax's seconds include starting Python, and PyTorch's do not."""
    side, folder, variables = 300 if setting.tiny else 16_384, setting.scratch, initialize(DPT(), 0, len(RGB))
    write_mosaic(folder, read_scenes(setting.root()), side, side)
    SavedModel(Predictor(DPT(), RGB, 1, _TILE), variables, 0.5).save(folder / "model")
    command = (
        "predict",
        folder,
        *(folder / date for date in DATES),
        f"--out={folder}/ours.tif",
        "--precision=auto",
    )
    seconds = {f"cdjax_{name}_s": setting.seconds(*command) for name in ("cold", "again")}
    torch_networks.load_variables(network := torch_dpt.DPT(), variables)
    started = time.perf_counter()
    _plain_loop(network, folder, Tiling(side, side, _TILE, _TILE // 8))
    return seconds | {"torch_s": time.perf_counter() - started}


@torch.no_grad()
def _plain_loop(network: torch.nn.Module, folder: Path, tiling: Tiling) -> None:
    """The same tiles, in batches. A later tile overwrites an earlier one, with no blending."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    mean, std = (torch.tensor(each, device=device)[:, None, None] for each in (RGB.mean, RGB.std))
    network, windows = (
        network.to(device).eval(),
        [rasterio.windows.Window.from_slices(*each.slices) for each in tiling],
    )
    with (
        rasterio.open(folder / DATES[0]) as before,
        rasterio.open(folder / DATES[1]) as after,
        rasterio.open(folder / "theirs.tif", "w", **before.profile | {"count": 1}) as out,
        torch.autocast(device, torch.bfloat16, device == "cuda"),
    ):
        for first in range(0, len(windows), _TILES_AT_ONCE):
            some = windows[first : first + _TILES_AT_ONCE]
            dates = (np.stack([file.read(window=window) for window in some]) for file in (before, after))
            masks = network(*((torch.from_numpy(date).to(device) - mean) / std for date in dates)).argmax(1)
            for window, mask in zip(some, masks.byte().cpu().numpy(), strict=True):
                out.write(mask, 1, window=window)

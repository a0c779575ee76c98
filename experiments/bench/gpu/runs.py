"""Whole runs of the command line. One that is timed starts with empty caches, and has the GPU to itself."""

import concurrent.futures
import itertools
import json
import statistics
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import rasterio

from cdjax.training.log import read_log
from experiments.bench.gpu import data
from experiments.bench.gpu.parts import CLCD, LEVIR
from experiments.bench.gpu.results import REPOSITORY, Figures
from experiments.bench.gpu.setting import Setting, finish
from experiments.map_scaling import DATES, read_scenes, write_mosaic

_FEW_LABELS = {
    LEVIR: {"data.tile_size": 256, "data.labeled_fraction": 0.05},
    CLCD: {"data.labeled_fraction": 0.1},
}
_REHEARSED = {
    "train.steps": 5,
    "train.batch_size": 2,
    "train.log_every": 1,
    "data.crop_size": 32,
    "eval.tile_size": data.REHEARSED_SIDE,
}


def quick(setting: Setting) -> Iterator[Figures]:
    folder = setting.folder("quick", empty=True)
    for name in ("cold", "again"):
        for figures in _train(setting, folder, "quick", workdir=name):
            yield {f"{name}_{key}": value for key, value in figures.items()}


def accurate(setting: Setting) -> Iterator[Figures]:
    return _train(setting, setting.folder("accurate", empty=True), "accurate")


def accurate_model(setting: Setting) -> Path:
    """Returns the model that the part `accurate` made, and trains it if that was on another machine."""
    workdir = setting.folder("accurate") / "run"
    if not (workdir / "results.json").exists():
        list(accurate(setting))
    return workdir / "model"


def rounding(setting: Setting) -> Iterator[Figures]:
    command = "evaluate", accurate_model(setting), f"--data={data.root(setting, LEVIR)}"
    for precision in ("float32", "bfloat16"):
        process = setting.start(
            setting.folder("accurate"), *command, f"--precision={precision}", stdout=subprocess.PIPE
        )
        yield {f"{precision}_iou": 100 * json.loads(finish(process))["iou"]}


def fpa_whu(setting: Setting) -> Iterator[Figures]:
    """Trains from PNG files to a report, and maps a large scene with the model."""
    folder = setting.folder("fpa_whu", empty=True)
    # Its speed does not depend on its weights.
    keys = {"data.root": data.png_tiles(setting, LEVIR), "train.steps": 1000, "model.pretrained": ""}
    yield from _train(setting, folder, "configs/fpa_whu.py", keys=keys)
    write_scene(setting, folder, 8192)
    dates = (folder / date for date in DATES)
    yield {"predict_s": setting.seconds(folder, "predict", folder / "run", *dates, f"--out={folder}/map.tif")}


def levir_pspnet(setting: Setting) -> Iterator[Figures]:
    """Runs the two main rows side by side, and gives their scores beside those stored from a CPU."""
    folder, rows = setting.folder("levir_pspnet"), ("supervised", "fpa")
    command = "sweep", "levir_pspnet", f"--workdir={folder}/runs"
    flags = _flags(setting, {"data.root": data.root(setting, LEVIR)})
    cells = itertools.product(rows, [0] if setting.rehearses else [0, 1])
    started = [setting.start(folder, *command, f"--row={row}", f"--seed={n}", *flags) for row, n in cells]
    for process in started:
        finish(process)
    stored = read_log(REPOSITORY / "experiments/results/levir_pspnet.jsonl")
    for row in rows:
        here = [json.loads(path.read_text()) for path in folder.glob(f"runs/*/{row}/*/*/results.json")]
        on_cpu = [line["results"] for line in stored if line["name"].startswith(f"LEVIR-50-{row}-")]
        yield {f"{row}_iou": _mean_iou(here), f"{row}_cpu_iou": _mean_iou(on_cpu)}


def best(setting: Setting) -> Iterator[Figures]:
    """Runs both data sets side by side, so each would take less time alone."""

    def train(name: str, dataset: str) -> Figures:
        stages = _train(setting, setting.folder(f"best_{name}", empty=True), "best", dataset)
        return {f"{name}_{key}": value for figures in stages for key, value in figures.items()}

    with concurrent.futures.ThreadPoolExecutor() as pool:
        runs = pool.submit(train, "levir", LEVIR), pool.submit(train, "clcd", CLCD)
        yield from (run.result() for run in concurrent.futures.as_completed(runs) if not run.exception())
    for run in runs:
        run.result()


def write_scene(setting: Setting, folder: Path, side: int) -> int:
    """Writes both dates of a mosaic of LEVIR-50's test scenes, and returns its side."""
    side = 3 * data.REHEARSED_SIDE // 2 if setting.rehearses else side
    with rasterio.Env(GDAL_NUM_THREADS="ALL_CPUS"):
        write_mosaic(folder, read_scenes(str(data.root(setting, LEVIR))), side, side)
    return side


def _train(
    setting: Setting,
    folder: Path,
    config: str,
    dataset: str = LEVIR,
    workdir: str = "run",
    keys: dict[str, object] | None = None,
) -> Iterator[Figures]:
    """Yields the time to the log's first line, which is a few steps in, and later the whole run's figures."""
    keys = {"data.root": data.root(setting, dataset), **_FEW_LABELS[dataset], **(keys or {})}
    command = f"--config={config}", f"--workdir={folder / workdir}", *_flags(setting, keys)
    started, process = time.perf_counter(), setting.start(folder, *command)
    seen_at: dict[int, float] = {}
    is_running = True
    while is_running:
        time.sleep(0.05)
        is_running, now = process.poll() is None, time.perf_counter() - started
        lines = [line for line in read_log(folder / workdir / "metrics.jsonl") if "loss" in line]
        if lines and not seen_at:
            yield {"first_step_s": now}
        seen_at = {line["step"]: now for line in lines} | seen_at
    finish(process)
    first, last = min(seen_at), max(seen_at)
    yield {
        "whole_s": now,
        "after_compiling_s": now - seen_at[first],
        "step_ms": 1000 * (seen_at[last] - seen_at[first]) / (last - first),  # With validation and saving.
        "iou": _mean_iou([json.loads((folder / workdir / "results.json").read_text())]),
        **{name: share for name, share in lines[-1].items() if name.startswith("time_in_")},
    }


def _flags(setting: Setting, keys: dict[str, object]) -> list[str]:
    keys = keys | _REHEARSED if setting.rehearses else keys
    return [f"--config.{key}={value}" for key, value in keys.items()]


def _mean_iou(results: list[dict[str, Any]]) -> float:
    return 100 * statistics.fmean(each["test"]["iou"] for each in results)

"""Helpers that several test files share."""

import contextlib
import json
import os
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import PIL.Image
import pyogrio.raw
import rasterio
import rasterio.warp
import shapely

import cdjax
from cdjax.data.checks.check import check
from cdjax.data.dataset import open_dataset
from cdjax.data.settings import DataSettings, SourceSettings

REPOSITORY = Path(__file__).parents[1]
TINY_CONFIG = REPOSITORY / "tests" / "tiny.py"
BOX = 20 * 16
"""The changed pixels of one `draw_pair`."""


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def assert_close(actual, expected, tolerance):
    """The largest error is within `tolerance` of the largest expected value."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


def in_torch(function, images):
    """What a function of PyTorch's, which has channels first, makes of NHWC images."""
    import torch  # Here, because the subprocesses that import this module need none of it.

    return function(torch.tensor(images).permute(0, 3, 1, 2)).permute(0, 2, 3, 1).numpy()


def save_image(path, array):
    path.parent.mkdir(parents=True, exist_ok=True)
    PIL.Image.fromarray(array).save(path)


def draw_pair(seed, height=40, width=48):
    """Noise in which a bright box moves down, and the mask of 0 and 255 of both its places."""
    random = np.random.default_rng(seed)
    before, after = random.integers(40, 120, (2, height, width, 3), np.uint8)
    mask = np.zeros((height, width), np.uint8)
    top, left = random.integers(height // 2), random.integers(width // 2)
    mask[top : top + height // 2, left : left + width // 3] = 255
    before[top : top + height // 4, left : left + width // 3] += 120
    after[top + height // 4 : top + height // 2, left : left + width // 3] += 120
    return before, after, mask


def write_pairs(folder, names, folders=("A", "B", "label"), seed=0, **size):
    for index, name in enumerate(names):
        for subfolder, array in zip(folders, draw_pair([seed, index], **size), strict=False):
            save_image(folder / subfolder / f"{name}.png", array)
    return folder


def write_split_folders(root):
    for seed, (split, count) in enumerate({"train": 10, "val": 3, "test": 3}.items()):
        write_pairs(root / split, range(count), seed=seed)
    return root


def listing(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def edit_geopackage(path, *statements):
    """As a GIS would. The functions are only named by triggers."""
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        for name in ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"):
            database.create_function(name, 1, lambda geometry: None)
        for statement in statements:
            database.execute(statement)


def losses(workdir):
    lines = map(json.loads, (workdir / "metrics.jsonl").read_text().splitlines())
    return [(line["step"], line["loss"]) for line in lines if "loss" in line]


def start_cdjax(*arguments, devices=1):
    """The command line in a process group of its own."""
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": str(devices)}
    return subprocess.Popen(
        [sys.executable, "-m", "cdjax.main", *map(str, arguments)],
        cwd=REPOSITORY,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def run_cdjax(*arguments, devices=1, status=0):
    process = start_cdjax(*arguments, devices=devices)
    output, errors = process.communicate(timeout=1500)
    assert process.returncode == status, errors
    assert "Traceback" not in errors
    return output, errors


def wait_for_step(step, process, workdir):
    log, deadline = workdir / "metrics.jsonl", time.monotonic() + 300
    while not (log.exists() and f'"step": {step},' in log.read_text()):
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.01)


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def start_scheduler(stack, folder):
    """Starts Dask's scheduler on loopback. Returns its address, and a function that starts a worker."""

    def dask(*arguments):
        flags = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
        command = [sys.executable, "-m", "dask", *arguments, *flags, f"--scheduler-file={file}"]
        process = subprocess.Popen(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(REPOSITORY)})
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    file = folder / "scheduler.json"
    dask("scheduler", "--port=0")
    wait_until(lambda: file.exists() and file.read_text().endswith("}"))
    return json.loads(file.read_text())["address"], lambda: dask("worker", "--nthreads=1", "--no-nanny")


def tiny_flags(scenes, workdir, **overrides):
    """Flags for a tiny run. `train__steps=3` stands for `--config.train.steps=3`."""
    flags = [f"--config.{key.replace('__', '.')}={value}" for key, value in overrides.items()]
    return [f"--config={TINY_CONFIG}", f"--workdir={workdir}", f"--config.data.root={scenes}", *flags]


UTM = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 4_600_000)}


def save_raster(path, array, **profile):
    """A GeoTIFF with 10 m pixels, unless `profile` says otherwise."""
    path.parent.mkdir(parents=True, exist_ok=True)
    bands = np.atleast_3d(array).transpose(2, 0, 1)
    count, height, width = bands.shape
    size = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    with rasterio.open(path, "w", **{"driver": "GTiff", **UTM, **size, **profile}) as file:
        file.write(bands)
    return path


def ground_box(left, top, right, bottom):
    """Those pixels of a raster of `save_raster`."""
    return shapely.box(*UTM["transform"] @ (left, bottom), *UTM["transform"] @ (right, top))


def save_shapes(path, shapes, crs=UTM["crs"], **columns):
    """The shapes are in the CRS of `save_raster`, and are moved into `crs`."""
    moved = [
        shapely.geometry.shape(each) for each in rasterio.warp.transform_geom(UTM["crs"], crs, list(shapes))
    ]
    arrays = [np.array(each) for each in columns.values()]
    arrays = [each.astype(object) if each.dtype.kind == "U" else each for each in arrays]
    path.unlink(missing_ok=True)
    pyogrio.raw.write(
        path, shapely.to_wkb(moved), arrays, list(columns), crs=crs, geometry_type=moved[0].geom_type
    )
    return path


def write_files(root, *paths):
    """Each is "before|after|label", with as many of those paths as the pair has. Pair n has seed n."""
    for seed, pair in enumerate(paths):
        for path, array in zip(pair.split("|"), draw_pair(seed), strict=False):
            save_image(root / path, array)
    return root


def checked(root, **keys):
    return check(SourceSettings(str(root), **keys))


def counts(report):
    """Pairs, labelled pairs and changed pixels, by split."""
    return {
        name: (split["pairs"], split["labeled"], split["changed_pixels"])
        for name, split in report["splits"].items()
    }


def dataset(root, seed=0, **keys):
    return open_dataset(DataSettings(str(root), **keys), seed, with_unlabeled=True)


def train(root, workdir, **overrides):
    """A tiny run in this process. `train__steps=3` stands for the key `train.steps`."""
    dotted = {key.replace("__", "."): value for key, value in overrides.items()}
    return cdjax.train(cdjax.load_config(TINY_CONFIG, {"data.root": root, **dotted}), workdir)


def deep(image, bands, dtype):
    return (
        image.take(np.arange(bands) % 3, axis=-1)
        * (0.004 if dtype == "float32" else 30.0)
        * (1 + np.arange(bands))
    ).astype(dtype)


def write_deep(root, bands, dtype, hole=None, **profile):
    """Two pairs a split. With `hole`, the later date has that value in its top four rows."""
    for seed in range(6):
        before, after, mask = draw_pair(seed)
        after = deep(after, bands, dtype)
        if hole is not None:
            after[:4] = hole
        folder = root / ("train", "val", "test")[seed // 2]
        save_raster(folder / "A" / f"{seed}.tif", deep(before, bands, dtype), **profile)
        save_raster(folder / "B" / f"{seed}.tif", after, **profile)
        save_image(folder / "label" / f"{seed}.png", mask)
    return root

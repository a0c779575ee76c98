"""Helpers that several test files share."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import PIL.Image

REPOSITORY = Path(__file__).parents[1]
TINY_CONFIG = REPOSITORY / "tests" / "tiny.py"


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def assert_close(actual, expected, tolerance):
    """The largest error is within `tolerance` of the largest expected value."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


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


def tiny_flags(scenes, workdir, **overrides):
    """Flags for a tiny run. `train__steps=3` stands for `--config.train.steps=3`."""
    flags = [f"--config.{key.replace('__', '.')}={value}" for key, value in overrides.items()]
    return [f"--config={TINY_CONFIG}", f"--workdir={workdir}", f"--config.data.root={scenes}", *flags]

"""Time and memory of `cdjax check` on folders of 5,000 and 50,000 small pairs, then again from its cache.

python -m experiments.check_scaling
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np


def write_pairs(root: Path, count: int) -> None:
    random = np.random.default_rng(0)
    for folder, shape, step in (("A", (32, 32, 3), 1), ("B", (32, 32, 3), 1), ("label", (32, 32), 255)):
        (root / folder).mkdir(parents=True)
        for index in range(count):
            pixels = random.integers(0, 255 // step, shape, np.uint8, endpoint=True) * step
            cv2.imwrite(str(root / folder / f"{index}.png"), pixels)


def main() -> None:
    for count in (5_000, 50_000):
        with tempfile.TemporaryDirectory() as scratch:
            write_pairs(Path(scratch, "data"), count)
            command = [sys.executable, "-m", "cdjax.main", "check", f"{scratch}/data"]
            for cache in ("cold", "warm"):
                started = time.perf_counter()
                process = subprocess.Popen(
                    command, env={**os.environ, "CDJAX_CACHE": scratch}, stdout=subprocess.DEVNULL
                )
                _, status, usage = os.wait4(process.pid, 0)
                assert status == 0
                seconds = time.perf_counter() - started
                print(
                    f"{count:6,} pairs, {cache}: {seconds:5.1f} s, {usage.ru_maxrss / 1024:.0f} MB",
                    flush=True,
                )


if __name__ == "__main__":
    main()

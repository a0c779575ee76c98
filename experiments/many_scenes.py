"""Two workers on two cores against one on one, and the memory of ten times the scenes.

python -m experiments.many_scenes MODEL DATA [--side=8192] [--scenes=16]
"""

import argparse
import os
import tempfile
from pathlib import Path

from experiments.map_scaling import DATES, read_scenes, run_cdjax, write_mosaic


def time_folder(model: Path, mosaic: Path, scenes: int, workers: int) -> float:
    """Every scene is a link to the mosaic."""
    with tempfile.TemporaryDirectory() as scratch:
        for date, name in zip("AB", DATES, strict=True):
            Path(scratch, date).mkdir()
            for number in range(scenes):
                os.link(mosaic / name, Path(scratch, date, f"{number}.tif"))
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, sorted(cores)[:workers])
        seconds, megabytes = run_cdjax(
            scratch, "predict", model, "A", "B", "--out=maps", f"--workers={workers}"
        )
        os.sched_setaffinity(0, cores)
    print(
        f"{scenes} scenes, {workers} workers: {seconds:.0f} s, {megabytes:.0f} MB in the largest process",
        flush=True,
    )
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("data")
    parser.add_argument("--side", type=int, default=8192)
    parser.add_argument("--scenes", type=int, default=16)
    flags = parser.parse_args()
    model, pictures = flags.model.resolve(), read_scenes(flags.data)
    with tempfile.TemporaryDirectory() as scratch:
        write_mosaic(mosaic := Path(scratch), pictures, 1024, 1024)
        for scenes in (flags.scenes, 10 * flags.scenes):
            time_folder(model, mosaic, scenes, 2)
        write_mosaic(mosaic, pictures, flags.side, flags.side)
        one, two = (time_folder(model, mosaic, flags.scenes, workers) for workers in (1, 2))
    print(f"Two workers are {one / two:.2f} times as fast.")


if __name__ == "__main__":
    main()

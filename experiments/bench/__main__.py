"""Times cdjax beside PyTorch and Pillow on the devices that are here, and prints Markdown."""

import argparse
import tempfile
from pathlib import Path

import jax
import torch

from cdjax.data import synthetic
from cdjax.runtime import devices
from cdjax.runtime.allocator import restart_with_huge_pages
from experiments.bench import loaders, networks, runs
from experiments.bench.workloads import WORKLOADS

PARTS = [*WORKLOADS, "loader", "fpa_run", "quick_run"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.bench", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--repeats", type=int, default=3, help="of a slow workload; quick ones get 5 times as many"
    )
    parser.add_argument("--brief", action="store_true", help="leave out compiled PyTorch and plain lax.conv")
    flags = parser.parse_args()
    restart_with_huge_pages("experiments.bench")  # As the command line does.
    devices.dispatch_from_caller()

    with tempfile.TemporaryDirectory() as folder:
        scratch, scenes = Path(folder), Path(folder, "scenes")
        synthetic.write_scenes(scenes, size=256)
        # These come first, while this process holds no device and little memory.
        if "fpa_run" in flags.only:
            runs.fpa(scenes, scratch)
        if "quick_run" in flags.only:
            runs.quick(scenes, scratch)
        if "loader" in flags.only:
            loaders.compare(scenes, flags.repeats)

    peak = networks.matmul_peak()
    print(f"\n{devices.describe()}, jax {jax.__version__}, torch {torch.__version__}, float32")
    print(f"The peak of a matrix product: {peak / 1e9:.0f} GFLOP/s")
    for name, workload in WORKLOADS.items():
        if name in flags.only:
            networks.compare(workload, flags.repeats * (1 if name == "fpa" else 5), peak, flags.brief)


main()

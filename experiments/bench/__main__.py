"""Times cdjax beside PyTorch, onnxruntime and Pillow on the devices that are here, and prints Markdown."""

import argparse
import importlib.util
import os
import tempfile
from pathlib import Path

import jax
import torch

from cdjax.data import synthetic
from cdjax.runtime import devices
from cdjax.runtime.allocator import restart_with_huge_pages
from cdjax.runtime.cores import usable_cores
from experiments.bench import ceiling, loaders, mapping, networks, runs, turns
from experiments.bench.workloads import WORKLOADS

PARTS = [*WORKLOADS, "onnx", "loader", "mapping", "ceiling", "fpa_run", "quick_run"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.bench", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--repeats", type=int, default=3, help="of a slow workload; quick ones get 5 times as many"
    )
    parser.add_argument("--brief", action="store_true", help="leave out compiled PyTorch and plain lax.conv")
    parser.add_argument(
        "--mosaic", type=Path, help="a data set whose test scenes `mapping` lays side by side"
    )
    flags = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs room on the same GPU.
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
        if "ceiling" in flags.only:
            ceiling.measure(scenes, scratch)
        if "loader" in flags.only:
            loaders.compare(scenes, flags.repeats)
        if "mapping" in flags.only:
            mapping.compare(flags.mosaic or scenes, scratch, flags.repeats)

    peak = networks.matmul_peak()
    print(f"\nThe peak of a matrix product: {peak / 1e9:.0f} GFLOP/s")
    lines = []
    if "onnx" in flags.only and not all(map(importlib.util.find_spec, ("jax2onnx", "onnxruntime"))):
        print("\nThe part `onnx` is left out. It needs the extra cdjax[bench].")
    elif "onnx" in flags.only:
        from experiments.bench import exported

        lines += exported.compare(flags.repeats * 5)
    for name, workload in WORKLOADS.items():
        if name in flags.only:
            repeats = flags.repeats * (1 if name == "fpa" else 5)
            lines += networks.compare(workload, repeats, peak, flags.brief)
    machine = "{count} x {kind}".format(**devices.describe()) + f", {usable_cores()} cores"
    versions = f"jax {jax.__version__}; torch {torch.__version__} on {networks.torch_device()}"
    turns.summarize(f"{machine}; {versions}. In float32 unless a row says otherwise.", lines)


main()

"""Fetches the benchmark's pretrained weights into a folder, in float16, for a machine with no network."""

import argparse
from pathlib import Path

import numpy as np
import safetensors.numpy

from cdjax.models.weights import hub
from experiments.bench.gpu.parts import DINOV2, RESNET


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.bench.gpu.weights", description=__doc__)
    parser.add_argument("folder", type=Path, help="weights/ within the benchmark's --inputs")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    for model in (DINOV2, RESNET):
        tensors = safetensors.numpy.load_file(hub.get(model))
        # BatchNorm's variances need float32's range, and like all vectors they take little room.
        tensors |= {name: each.astype(np.float16) for name, each in tensors.items() if each.ndim > 1}
        safetensors.numpy.save_file(tensors, folder / hub.path(model).name, {"format": "pt"})


if __name__ == "__main__":
    main()

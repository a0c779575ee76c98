"""Prints the machine's description, once cdjax has been imported and both libraries have used the GPU."""

import importlib
import json
import sys
from typing import Any

import jax
import torch

from cdjax.models.ops import lowering
from cdjax.models.ops.conv import conv
from cdjax.runtime.cores import usable_cores
from cdjax.runtime.errors import first_line


def describe(rehearses: bool) -> dict[str, Any]:
    for module in ("cdjax.training.run", "cdjax.cli.sweeps.experiment", "cdjax.inference.detector"):
        try:
            importlib.import_module(module)
        except ModuleNotFoundError as error:
            sys.exit(f"{sys.executable} cannot import {error.name}. Install the extra: cdjax[dev].")
    device = "a rehearsal on a CPU" if rehearses else _gpu()
    return {"device": device, "cores": usable_cores(), "jax": jax.__version__, "torch": torch.__version__}


def _gpu() -> str:
    try:
        device = jax.devices("cuda")[0]
    except (RuntimeError, AssertionError) as error:
        sys.exit(f"JAX has no GPU ({first_line(error)}). Install cdjax[cuda13], or give --rehearse.")
    if lowering.target_of(device) != "gpu":
        sys.exit(f"The tuned paths need a GPU from Ampere on, which {device.device_kind} is not.")
    if not torch.cuda.is_available():
        sys.exit(f"PyTorch {torch.__version__} has no GPU. Install its build for CUDA.")
    # A convolution each, since a clash of cuDNN versions shows only then.
    conv(jax.numpy.ones((1, 8, 8, 8)), jax.numpy.ones((3, 3, 8, 8))).block_until_ready()
    torch.conv2d(*[torch.ones(8, 8, 3, 3, device="cuda")] * 2).sum().item()
    return device.device_kind


if __name__ == "__main__":
    print(json.dumps(describe("--rehearse" in sys.argv)))

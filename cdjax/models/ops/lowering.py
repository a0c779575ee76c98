"""Chooses the target that operations are lowered for. All share parameters, and agree up to rounding."""

import contextlib
from typing import Any, TypeVar

import jax

from cdjax.runtime import require, unknown

T = TypeVar("T")

PRECISIONS = ("auto", "float32", "bfloat16", "float64")
_AMPERE = 8

lowering = jax.make_user_context(None)
"""`with lowering(TARGET)` overrides the choice by device."""


def target() -> str:
    """Returns "cpu", "gpu", "onnx" or "accelerator", which is the plain path that runs anywhere."""
    return lowering.value or target_of(jax.devices()[0])


def target_of(device: Any) -> str:
    """Returns a device's target. "gpu" is for NVIDIA's from Ampere on, since it relies on their cuDNN."""
    return "cpu" if device.platform == "cpu" else "gpu" if _generation(device) >= _AMPERE else "accelerator"


def chosen_precision(precision: str, platform: str) -> str:
    """Resolves "auto". A CPU, or a GPU before Ampere such as a T4 or V100, has no fast bfloat16."""
    if precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    require(precision != "float64" or platform == "cpu", "float64 is for a CPU. Set JAX_PLATFORMS=cpu.")
    is_slow = platform == "cpu" or 0 < _generation(jax.devices()[0]) < _AMPERE
    return precision if precision != "auto" else "float32" if is_slow else "bfloat16"


def true_precision(precision: str) -> contextlib.AbstractContextManager:
    """Keeps float32 products in full precision. A TPU would round to bfloat16, and a GPU to TF32."""
    rounds = precision == "float32" and target() not in ("cpu", "onnx")
    return jax.default_matmul_precision("highest") if rounds else contextlib.nullcontext()


def precise(values: jax.Array) -> jax.Array:
    """Widens bfloat16 and whole numbers to float32. Float64 stays."""
    return values if values.dtype == "float64" else values.astype("float32")


def widened(tree: T, precision: str) -> T:
    """Returns weights or a state in float64, if that is the precision. Whole numbers stay."""
    if precision != "float64":
        return tree
    return jax.tree.map(lambda leaf: leaf.astype(precision) if leaf.dtype == "float32" else leaf, tree)


def _generation(device: Any) -> int:
    """Returns the major number of an NVIDIA GPU's compute capability, or 0 for any other device."""
    major = str(getattr(device, "compute_capability", "")).partition(".")[0]
    return int(major) if major.isdigit() else 0


def materialize(arrays: T) -> T:
    """Makes a CPU write these arrays, and their gradients, to memory.

    XLA would rather compute them anew within whatever reads them. Where that is a gather, a transposition or
    several taps, it does so without vectors, or several times over.

    None is used until all are there. A convolution's two gradients need that: XLA would leave the kernel's
    to the end of the step, and keep every map until then.
    """
    return jax.lax.optimization_barrier(arrays) if target() == "cpu" else arrays

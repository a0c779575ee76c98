"""What the operations are lowered for. All lowerings agree up to rounding, and share their parameters."""

from typing import TypeVar

import jax

T = TypeVar("T")

lowering = jax.make_user_context(None)
"""`with lowering(TARGET)` overrides the choice by device."""


def target() -> str:
    """One of "cpu", "accelerator" and "onnx"."""
    return lowering.value or ("cpu" if jax.default_backend() == "cpu" else "accelerator")


def materialize(arrays: T) -> T:
    """Makes a CPU write these arrays, and their gradients, to memory.

    XLA would rather compute them anew within whatever reads them. Where that is a gather, a transposition or
    several taps, it does so without vectors, or several times over.

    None is used until all are there. A convolution's two gradients need that: XLA would leave the kernel's
    to the end of the step, and keep every map until then.
    """
    return jax.lax.optimization_barrier(arrays) if target() == "cpu" else arrays

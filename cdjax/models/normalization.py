"""Turns a file's pixel values into a network's input."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Num

from cdjax.models.ops import lowering


@dataclasses.dataclass(frozen=True)
class Normalization:
    """Standardises each band by its mean and deviation, which are in the units of the files."""

    mean: tuple[float, ...]
    std: tuple[float, ...]

    def __call__(self, pixels: Num[Array, "... bands"]) -> Float[Array, "... bands"]:
        # ONNX gets whole rows, since onnxruntime is slow to repeat a few values along the last axis.
        row = pixels.shape[-2:] if lowering.target() == "onnx" else pixels.shape[-1:]
        mean, std = (np.full(row, each, np.float32) for each in (self.mean, self.std))
        return (pixels.astype(jnp.float32) - mean) / std

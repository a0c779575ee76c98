"""From a file's pixel values to a network's input."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, Num


@dataclasses.dataclass(frozen=True)
class Normalization:
    """Each band's mean and standard deviation, in the units of the files."""

    mean: tuple[float, ...]
    std: tuple[float, ...]

    def __call__(self, pixels: Num[Array, "... bands"]) -> Float[Array, "... bands"]:
        return (pixels.astype(jnp.float32) - jnp.array(self.mean)) / jnp.array(self.std)

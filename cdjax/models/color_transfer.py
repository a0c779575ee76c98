"""Implements Reinhard et al., "Color Transfer between Images" (2001)."""

import jax.numpy as jnp
import numpy as np

from cdjax.models.network import Images

_CONES = np.array([[0.3811, 0.5783, 0.0402], [0.1967, 0.7244, 0.0782], [0.0241, 0.1288, 0.8444]])
_OPPONENTS = np.array([[1, 1, 1], [1, 1, -2], [1, -1, 0]]) / np.sqrt([[3], [6], [2]])
_DARKEST = 1 / 255


def transfer_colors(source: Images, style: Images) -> Images:
    """Gives `source` the mean and deviation of `style` in l, alpha and beta. Both run from -1 to 1.

    Those axes need three bands. With any other number, the logarithm of each band is matched.
    """
    bands = source.shape[-1]
    cones, opponents = (_CONES, _OPPONENTS) if bands == 3 else (np.eye(bands), np.eye(bands))

    def mix(matrix: np.ndarray, images: Images) -> Images:
        return jnp.matmul(images, matrix.T.astype(np.float32), precision="highest")

    def split(images: Images) -> tuple[Images, Images, Images]:
        light = mix(cones, (images.astype(jnp.float32) + 1) / 2)
        axes = mix(opponents, jnp.log(jnp.maximum(light, _DARKEST)))
        mean = axes.mean((-3, -2), keepdims=True)
        return axes - mean, mean, jnp.sqrt(jnp.square(axes - mean).mean((-3, -2), keepdims=True) + 1e-8)

    (centred, _, deviation), (_, mean, wanted_deviation) = split(source), split(style)
    logarithms = mix(opponents.T, centred * wanted_deviation / deviation + mean)
    # It is clipped first, because a nearly flat image's few odd pixels would overflow.
    light = mix(np.linalg.inv(cones), jnp.exp(jnp.minimum(logarithms, 1)))
    return jnp.clip(2 * light - 1, -1, 1).astype(source.dtype)

"""Defines CUT's networks: Park et al., "Contrastive Learning for Unpaired Image-to-Image Translation"."""

import flax.linen as nn
import jax.numpy as jnp
from jax.lax import slice_in_dim

from cdjax.models.layers import Conv, standardize
from cdjax.models.network import Images
from cdjax.models.ops import resize


class Generator(nn.Module):
    """Redraws images, which run from -1 to 1, in another style."""

    width: int = 64
    blocks: int = 9

    @nn.compact
    def __call__(self, images: Images) -> tuple[Images, list[Images]]:
        """Returns the new images, and the five layers of the encoder on which PatchNCE compares patches."""

        def unit(images: Images, width: int, size: int, name: str) -> Images:
            return standardize(_mirrored(Conv(width, size, name=name), images))

        full = nn.relu(unit(images, self.width, 7, "stem"))
        half = Conv(2 * self.width, 3, 2, name="down1")(full)
        quarter = Conv(4 * self.width, 3, 2, name="down2")(nn.relu(standardize(half)))
        path = [nn.relu(standardize(quarter))]
        for block in range(self.blocks):
            branch = nn.relu(unit(path[-1], 4 * self.width, 3, f"block{block}_1"))
            path.append(path[-1] + unit(branch, 4 * self.width, 3, f"block{block}_2"))
        features = path[-1]
        for number, like in enumerate((half, full), 1):
            features = resize.bilinear(features, like.shape[-3:-1])
            features = nn.relu(standardize(Conv(like.shape[-1], 3, name=f"up{number}")(features)))
        redrawn = jnp.tanh(_mirrored(Conv(images.shape[-1], 7, use_bias=True, name="output"), features))
        return redrawn, [images, half, quarter, path[1], path[(self.blocks + 1) // 2]]


def _mirrored(layer: Conv, images: Images) -> Images:
    """Applies the layer with reflection padding, since zeros would draw a frame that looks like change."""
    margin = layer.size // 2
    margins = [*[(0, 0)] * (images.ndim - 3), (margin, margin), (margin, margin), (0, 0)]
    result = layer(jnp.pad(images, margins, mode="reflect"))
    return slice_in_dim(slice_in_dim(result, margin, -margin, axis=-3), margin, -margin, axis=-2)


class Discriminator(nn.Module):
    """This PatchGAN scores each patch of 70 px, with 1 for real and 0 for drawn.

    It has no instance normalisation, which would hide a crop's overall colour from it.
    """

    width: int = 64

    @nn.compact
    def __call__(self, images: Images) -> Images:
        for number, stride in enumerate((2, 2, 2, 1)):
            layer = Conv(self.width * 2**number, 4, stride, use_bias=True, name=f"layer{number}")
            images = nn.leaky_relu(layer(images), 0.2)
        return Conv(1, 4, use_bias=True, name="score")(images)


class Projection(nn.Module):
    """Projects the patches of each of the generator's layers to unit vectors."""

    width: int = 256

    @nn.compact
    def __call__(self, layers: list[Images]) -> list[Images]:
        def project(number: int, patches: Images) -> Images:
            hidden = nn.relu(Conv(self.width, use_bias=True, name=f"hidden{number}")(patches))
            vectors = Conv(self.width, use_bias=True, name=f"output{number}")(hidden)
            return vectors / jnp.sqrt(jnp.square(vectors).sum(-1, keepdims=True) + 1e-12)

        return [project(number, patches) for number, patches in enumerate(layers)]

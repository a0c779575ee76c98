"""Implements STANet: Chen and Shi, "A Spatial-Temporal Attention-Based Method and a New Dataset" (2020)."""

import flax.linen as nn
import jax.numpy as jnp

from cdjax.models.attention import attend
from cdjax.models.backbones.resnet import DESIGNS, Block, ResNet
from cdjax.models.layers import Conv, ConvNorm, distance_logits, precise
from cdjax.models.network import Images, Network, Output, Perturb, Term, siamese, unperturbed
from cdjax.models.ops import resize
from cdjax.models.ops.rearrange import crop, pad_to_multiple


class CellAttention(nn.Module):
    """Lets both dates' pixels attend to each other within each cell. One date lies above the other."""

    cells: int

    @nn.compact
    def __call__(self, both: Images, train: bool) -> Images:
        parts = [ConvNorm(8, activation=None, use_bias=True, name=name)(both, train) for name in ("q", "k")]
        parts.append(Conv(both.shape[-1], use_bias=True, name="v")(both))
        grid = 2, self.cells, both.shape[-3] // 2 // self.cells, self.cells, both.shape[-2] // self.cells
        cut = [jnp.einsum("ndyhxwc->nyxdhwc", each.reshape(-1, *grid, each.shape[-1])) for each in parts]
        mixed = attend(*(each.reshape(*each.shape[:3], -1, each.shape[-1]) for each in cut), scale=8**-0.5)
        return jnp.einsum("nyxdhwc->ndyhxwc", mixed.reshape(cut[-1].shape)).reshape(both.shape)


class STANet(Network):
    """Finds change as the distance between the dates' features, after a pyramid of attention (PAM)."""

    backbone_name, unit_range = "resnet18", True
    loss_terms = (Term("contrastive", 2, "distance"),)

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        def embed(images: Images) -> list[Images]:
            *stages, last = ResNet("resnet18", multi_grid=True, name="backbone")(images, train)
            # ImageNet's ResNet lacks this third block of the last stage.
            stages.append(Block(DESIGNS["resnet18"], 8, 1, 4, name="extra")(last, train))
            narrow = [ConvNorm(96, name=f"narrow{i + 2}")(stages[i], train) for i in (3, 0, 1, 2)]
            fine = [resize.bilinear(each, stages[0].shape[-3:-1], align_corners=True) for each in narrow]
            hidden = self.dropped(0.5, ConvNorm(256, 3, name="fuse")(jnp.concatenate(fine, -1), train), 0)
            return [ConvNorm(64, name="embed")(hidden, train)]

        size, padded = before.shape[-3:-1], [pad_to_multiple(date, 32) for date in (before, after)]
        both = jnp.concatenate(siamese(embed, *padded)[0], -3)
        branches = [CellAttention(2**level, name=f"attention{level}")(both, train) for level in range(4)]
        earlier, later = jnp.split(Conv(64, name="merge")(jnp.concatenate(branches, -1)), 2, -3)
        difference = perturb(earlier - later)
        distance = jnp.linalg.norm(precise(difference) + 1e-6, axis=-1, keepdims=True)
        distance = crop(resize.bilinear(distance, padded[0].shape[-3:-1], align_corners=True), size)
        features = crop(jnp.abs(difference), tuple(-(-length // 4) for length in size))
        return Output(distance_logits(distance), features, {"distance": distance}, (earlier, later))

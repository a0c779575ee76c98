"""Implements MAFNet, the multi-path asymmetric fusion network. Its change is a distance between features.

No code is released, and the widths are in figures that we lack. Ours meet the paper's number of parameters.
"""

import flax.linen as nn
import jax.numpy as jnp

from cdjax.models.attention import Tokens, attend, tokens
from cdjax.models.backbones.resnet import ResNet
from cdjax.models.layers import Conv, ConvNorm, distance_logits, precise
from cdjax.models.network import Images, Network, Output, Perturb, Term, siamese, unperturbed
from cdjax.models.ops import resize
from cdjax.models.ops.pooling import max_pool

_ANCHOR_GRIDS = (1, 3, 6, 8)
_FUSION_WIDTHS = (512, 384, 256, 96)
_KEY_WIDTH = 256


class AsymmetricNonLocal(nn.Module):
    """Lets each place of `target` attend to 110 means of `source` (Zhu et al., "Asymmetric Non-local")."""

    width: int

    @nn.compact
    def __call__(self, target: Images, source: Images, train: bool) -> Images:
        def anchors(images: Images) -> Tokens:
            grids = [tokens(resize.adaptive_average(images, cells)) for cells in _ANCHOR_GRIDS]
            return jnp.concatenate(grids, axis=-2)

        queries = tokens(ConvNorm(_KEY_WIDTH, name="query")(target, train))
        keys = anchors(ConvNorm(_KEY_WIDTH, name="key")(source, train))
        values = anchors(Conv(_KEY_WIDTH, use_bias=True, name="value")(source))
        context = attend(queries, keys, values, scale=_KEY_WIDTH**-0.5)
        context = context.reshape(*target.shape[:-1], _KEY_WIDTH)
        context = Conv(target.shape[-1], use_bias=True, deviation=0.0, name="output")(context)
        fuse = ConvNorm(self.width, activation=None, name="fuse")
        return fuse(jnp.concatenate([context, target], -1), train)


class ChainedPooling(nn.Module):
    """Sums a chain of poolings and convolutions (Nekrasov et al., "Light-Weight RefineNet")."""

    @nn.compact
    def __call__(self, images: Images) -> Images:
        total = images
        for link in range(4):
            images = Conv(images.shape[-1], name=f"link{link}")(max_pool(images, 5, 1))
            total += images
        return total


class Fusion(nn.Module):
    width: int

    @nn.compact
    def __call__(self, coarse: Images, fine: Images, train: bool) -> Images:
        coarse = AsymmetricNonLocal(self.width, name="attention")(coarse, fine, train)
        # Means on an 8x8 grid carry no detail, so the fine map is also added, as in RefineNet.
        lateral = ConvNorm(self.width, activation=None, name="lateral")(fine, train)
        return ChainedPooling(name="pooling")(nn.relu(lateral + resize.bilinear(coarse, fine.shape[-3:-1])))


class MAFNet(Network):
    pyramid_attention: bool = True
    """Uses the paper's pyramid attention on the deepest features."""
    fusion_modules: int = 4
    """How many fusion modules the decoder has, up to 4."""
    middle_weight: float = 1.0
    """The weight of the loss on the deeply supervised output."""
    final_weight: float = 1.0
    """The weight of the loss on the final output."""

    backbone_name = "resnet50"

    def __post_init__(self) -> None:
        self.require_choice("fusion_modules", range(5))
        self.require_at_least(0, "middle_weight", "final_weight")
        super().__post_init__()

    @property
    def loss_terms(self) -> tuple[Term, ...]:
        weights = {"middle": self.middle_weight, "final": self.final_weight}
        return tuple(Term("contrastive", weight, output) for output, weight in weights.items())

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        def embed(images: Images) -> list[Images]:
            stages = ResNet(output_stride=16, name="backbone")(images, train)
            path = [stages[-1]]
            if self.pyramid_attention:
                path = [AsymmetricNonLocal(2048, name="pyramid")(stages[-1], stages[-1], train)]
            for index, width in enumerate(_FUSION_WIDTHS[: self.fusion_modules]):
                path.append(Fusion(width, name=f"fusion{4 - index}")(path[-1], stages[3 - index], train))
            return [path[self.fusion_modules // 2], path[-1]]

        levels = siamese(embed, before, after)
        differences = [perturb(earlier - later) for earlier, later in levels]
        middle, final = (_distance(difference, before.shape[-3:-1]) for difference in differences)
        logits = distance_logits(final)
        return Output(logits, jnp.abs(differences[-1]), {"middle": middle, "final": final}, levels[0])


def _distance(difference: Images, size: tuple[int, ...]) -> Images:
    """Returns the root mean square, which starts near 1 at any width. It is measured at half of `size`."""
    halved = precise(resize.bilinear(difference, tuple(-(-length // 2) for length in size)))
    return resize.bilinear(jnp.sqrt(jnp.square(halved).mean(-1, keepdims=True) + 1e-12), size)

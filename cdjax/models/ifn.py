"""Implements IFN: Zhang et al., "A deeply supervised image fusion network for change detection" (2020)."""

import flax.linen as nn
import jax.numpy as jnp

from cdjax.models.attention import ChannelAttention, SpatialAttention
from cdjax.models.layers import BatchNorm, Conv, Enlarge, PReLU, precise
from cdjax.models.network import Images, Network, Output, Perturb, Term, siamese, unperturbed
from cdjax.models.ops.pooling import halve_by_maximum
from cdjax.models.ops.rearrange import crop, pad_to_multiple

_VGG_LAYERS = ((0, 2), (5, 7), (10, 12, 14), (17, 19, 21), (24, 26, 28))
"""These are torchvision's numbers for the convolutions of each stage."""
_WIDTHS = ((512, 512), (512, 256, 256), (256, 128, 128), (128, 64, 64), (64, 32, 16))
_JUDGED = (None, "side_2", "side_4", "side_8", "side_16")


class VGG16(nn.Module):
    @nn.compact
    def __call__(self, images: Images) -> list[Images]:
        stages = []
        for stage, layers in enumerate(_VGG_LAYERS):
            for layer in layers:
                name = f"conv{layer}" if layer else "stem"
                images = nn.relu(Conv(min(64 << stage, 512), 3, use_bias=True, name=name)(images))
            stages.append(images)
            images = halve_by_maximum(images)
        return stages


class IFN(Network):
    """Fuses the dates' VGG16 features from coarse to fine, under attention, with a loss at each level."""

    frozen: bool = True
    """Leaves the pretrained VGG16 as it is."""

    backbone_name = "vgg16"
    loss_terms = tuple(Term(loss, 1, output) for output in _JUDGED for loss in ("cross_entropy", "dice"))

    @property
    def frozen_layers(self) -> tuple[str, ...]:
        return ("backbone",) if self.frozen else ()

    @nn.nowrap
    def thawed(self) -> "IFN":
        return self.clone(frozen=False)

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        levels = siamese(VGG16(name="backbone"), pad_to_multiple(before, 16), pad_to_multiple(after, 16))
        images, sides = perturb(jnp.concatenate(levels[-1], -1)), {}
        for level, widths in enumerate(_WIDTHS, 1):
            if level > 1:
                enlarged = Enlarge(2, name=f"trans_conv{level - 1}")(images)
                parts = enlarged, perturb(jnp.concatenate(levels[-level], -1))
                images = ChannelAttention(name=f"ca{level}")(jnp.concatenate(parts, -1))
            for unit, width in enumerate(widths, 10 * level + 1):
                images = Conv(width, 3, use_bias=True, name=f"conv{unit}")(images)
                images = PReLU(1, name=f"slope{unit}")(images)
                images = self.dropped(0.6, BatchNorm(name=f"norm{unit}")(images, train), unit)
            images = BatchNorm(name=f"bn_sa{level}")(SpatialAttention(7, name=f"sa{level}")(images), train)
            features = crop(images, tuple(-(-length // (32 >> level)) for length in before.shape[-3:-1]))
            logit = precise(Conv(1, use_bias=True, name=f"classifier{level}")(features))
            sides[f"side_{32 >> level}"] = jnp.concatenate([jnp.zeros_like(logit), logit], -1)
        return Output(sides.pop("side_1"), features, sides, levels[-1])

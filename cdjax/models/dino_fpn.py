"""Adds DINOv2's comparison of the two dates to the top of `lite_fpn`'s pyramid. It is our own design."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from cdjax.models import lite_fpn
from cdjax.models.backbones.dinov2 import DEPTH, DINOv2, OnDINOv2
from cdjax.models.layers import Conv, ConvNorm, absolute_difference, gelu, precise
from cdjax.models.network import Images, Output, Perturb, Term, joint, unperturbed
from cdjax.models.ops import resize

_REDUCED = 96


class DinoFPN(OnDINOv2):
    frozen_blocks: int = DEPTH
    width: int = 48
    """The channels of the feature pyramid."""
    frozen_small_blocks: int = 3
    """How many blocks of EfficientNet-Lite0, which gives the outlines, stay as pretrained."""
    zoom: float = 1.0
    """Both backbones see the images this many times larger, since a small house is smaller than a patch."""

    loss_terms = Term("cross_entropy"), Term("dice")

    def __post_init__(self) -> None:
        self.require_at_least(1, "width", "zoom")
        self.require_at_least(0, "frozen_small_blocks")
        super().__post_init__()

    @property
    def further_backbones(self) -> dict[str, str]:
        return {"small_backbone": "efficientnet_lite0"}

    @property
    def frozen_layers(self) -> tuple[str, ...]:
        small = lite_fpn.first_layers(self.frozen_small_blocks)
        return (*super().frozen_layers, *(f"small_backbone.{layer}" for layer in small))

    @nn.nowrap
    def thawed(self) -> "DinoFPN":
        """Thaws EfficientNet alone, since training DINOv2 would triple the cost of a step."""
        return self.clone(frozen_small_blocks=0)

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        size = before.shape[-3:-1]
        if self.zoom != 1:
            zoomed = tuple(round(length * self.zoom) for length in size)
            before, after = resize.bilinear(before, zoomed), resize.bilinear(after, zoomed)
        taps = joint(DINOv2(self.size, name="backbone"), before, after)
        reduce = Conv(_REDUCED, use_bias=True, name="reduce")
        dates = [gelu(reduce(jnp.concatenate(date, -1))) for date in zip(*taps, strict=True)]
        parts = [*dates, absolute_difference(*dates), *(_cosine(*tap) for tap in taps)]
        context = ConvNorm(self.width, name="compare")(perturb(jnp.concatenate(parts, -1)), train)
        context = ConvNorm(self.width, 3, name="context")(context, train)

        levels = lite_fpn.levels("small_backbone", self.frozen_small_blocks, before, after, train, perturb)
        return lite_fpn.decode(levels, self.width, size, train, context)


def _cosine(before: Images, after: Images) -> Images:
    def dot(one: Images, other: Images) -> Images:
        return (precise(one) * other).sum(-1, keepdims=True)

    lengths = dot(before, before) * dot(after, after)
    return (dot(before, after) * jax.lax.rsqrt(lengths + 1e-12)).astype(before.dtype)

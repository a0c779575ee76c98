"""Implements a small network for laptops: a feature pyramid over EfficientNet-Lite0. It is our own design."""

import flax.linen as nn
import jax.numpy as jnp

from cdjax.models.backbones.efficientnet_lite import EfficientNetLite0
from cdjax.models.layers import Conv, absolute_difference, feature_pyramid, precise
from cdjax.models.network import Images, Network, Output, Perturb, Term, joint, unperturbed
from cdjax.models.ops import resize

_LAST_BLOCK_AT_STRIDE = {4: 2, 8: 4, 16: 10}


class LiteFPN(Network):
    width: int = 48
    """The channels of the feature pyramid."""
    frozen_blocks: int = 3
    """How many first blocks stay as pretrained. They have the largest maps, so this saves time."""

    backbone_name = "efficientnet_lite0"
    loss_terms = Term("cross_entropy"), Term("dice")
    exports_whole_batches = True

    def __post_init__(self) -> None:
        self.require_at_least(1, "width")
        self.require_at_least(0, "frozen_blocks")
        super().__post_init__()

    @property
    def frozen_layers(self) -> tuple[str, ...]:
        return tuple(f"backbone.{layer}" for layer in first_layers(self.frozen_blocks))

    @nn.nowrap
    def thawed(self) -> "LiteFPN":
        return self.clone(frozen_blocks=0)

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        compared = levels("backbone", self.frozen_blocks, before, after, train, perturb)
        return decode(compared, self.width, before.shape[-3:-1], train)


def first_layers(blocks: int) -> tuple[str, ...]:
    return ("stem1", *(f"block{index}" for index in range(blocks))) if blocks else ()


def levels(
    name: str, frozen_blocks: int, before: Images, after: Images, train: bool, perturb: Perturb
) -> dict[int, Images]:
    """Returns both dates' features and their difference, by stride. Call it within a compact module."""
    outputs = tuple(_LAST_BLOCK_AT_STRIDE.values())
    backbone = EfficientNetLite0(outputs, first_layers(frozen_blocks), name=name)
    # The dates share their BatchNorm statistics, as they will when the running ones are used.
    stages = joint(lambda images: backbone(images, train), before, after)
    return {
        stride: perturb(jnp.concatenate([*dates, absolute_difference(*dates)], axis=-1))
        for stride, dates in zip(_LAST_BLOCK_AT_STRIDE, stages, strict=True)
    }


def decode(
    compared: dict[int, Images], width: int, size: tuple[int, ...], train: bool, context: Images | None = None
) -> Output:
    features = feature_pyramid(compared, width, train, context)
    logits = precise(Conv(2, use_bias=True, name="classifier")(features))
    return Output(resize.bilinear(logits, size), features, dates=(compared[max(compared)],))

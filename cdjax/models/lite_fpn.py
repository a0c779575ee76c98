"""A small pretrained network for laptops: a feature pyramid over EfficientNet-Lite0. It is our own design."""

from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp

from cdjax.errors import require
from cdjax.models.backbones.efficientnet_lite import EfficientNetLite0
from cdjax.models.layers import Conv, ConvNorm
from cdjax.models.network import Images, Network, Output, Perturb, absolute_difference, joint, unperturbed
from cdjax.ops import resize

_LAST_BLOCK_AT_STRIDE = {4: 2, 8: 4, 16: 10}


class LiteFPN(Network):
    width: int = 48
    frozen_blocks: int = 3
    """The first blocks work on the largest maps, so leaving them as pretrained nearly halves a step."""

    loss: ClassVar[str] = "cross_entropy_dice"

    def __post_init__(self) -> None:
        require(self.width > 0, f"model.lite_fpn.width is {self.width}. Give 1 or more.")
        require(
            self.frozen_blocks >= 0, f"model.lite_fpn.frozen_blocks is {self.frozen_blocks}. Give 0 or more."
        )
        super().__post_init__()

    @property
    def backbone_name(self) -> str:
        return "efficientnet_lite0"

    @property
    def frozen_layers(self) -> tuple[str, ...]:
        blocks = [f"block{index}" for index in range(self.frozen_blocks)]
        return ("stem1", *blocks) if blocks else ()

    @nn.nowrap
    def thawed(self) -> "LiteFPN":
        return self.clone(frozen_blocks=0)

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        backbone = EfficientNetLite0(
            tuple(_LAST_BLOCK_AT_STRIDE.values()), self.frozen_layers, name="backbone"
        )
        # The dates share their BatchNorm statistics, as they will when the running ones are used.
        levels = joint(lambda images: backbone(images, train), before, after)
        *finer, features = (
            ConvNorm(self.width, name=f"lateral{stride}")(
                perturb(jnp.concatenate([*dates, absolute_difference(*dates)], axis=-1)), train
            )
            for stride, dates in zip(_LAST_BLOCK_AT_STRIDE, levels, strict=True)
        )
        for stride, lateral in zip((8, 4), reversed(finer), strict=True):
            merged = lateral + resize.bilinear(features, lateral.shape[-3:-1])
            features = ConvNorm(self.width, 3, name=f"smooth{stride}")(merged, train)
        logits = Conv(2, use_bias=True, name="classifier")(features).astype(jnp.float32)
        return Output(resize.bilinear(logits, before.shape[-3:-1]), features)

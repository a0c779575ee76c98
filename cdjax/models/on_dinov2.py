"""Holds the options that the networks on DINOv2 share."""

from cdjax.models.backbones import dinov2
from cdjax.models.network import Network
from cdjax.runtime.errors import require


class OnDINOv2(Network):
    size: str = "small"
    """Which DINOv2: "small" or "base"."""
    frozen_blocks: int = 0
    """How many of DINOv2's 12 blocks stay as pretrained."""

    smallest_crop = 2 * dinov2.PATCH

    def __post_init__(self) -> None:
        self.require_choice("size", dinov2.SIZES)
        require(
            0 <= self.frozen_blocks <= dinov2.DEPTH,
            f"The network's frozen_blocks is {self.frozen_blocks}. Give 0 to {dinov2.DEPTH}.",
        )
        super().__post_init__()

    @property
    def backbone_name(self) -> str:
        return f"dinov2_{self.size}"

    @property
    def frozen_layers(self) -> tuple[str, ...]:
        return dinov2.frozen_layers(self.frozen_blocks)

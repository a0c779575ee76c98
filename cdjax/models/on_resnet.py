"""The options of the networks whose backbone is a bottleneck ResNet."""

from cdjax.errors import require
from cdjax.models.backbones.resnet import BLOCKS, STEMS
from cdjax.models.network import Network


class OnResNet(Network):
    depth: int = 50
    stem: str = "deep"

    def __post_init__(self) -> None:
        section = f"model.{type(self).__name__.lower()}"
        require(self.depth in BLOCKS, f"{section}.depth is {self.depth}. Choose from {list(BLOCKS)}.")
        require(self.stem in STEMS, f"{section}.stem is '{self.stem}'. Choose from {list(STEMS)}.")
        super().__post_init__()

    @property
    def backbone_name(self) -> str:
        return f"resnet{self.depth}_{self.stem}"

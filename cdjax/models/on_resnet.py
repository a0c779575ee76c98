"""Holds the options that the semi-supervised papers' networks share."""

from cdjax.models.backbones.resnet import STEMS
from cdjax.models.network import Network


class OnResNet(Network):
    depth: int = 50
    """The ResNet's layers: 50 or 101."""
    stem: str = "deep"
    """Three 3x3 convolutions ("deep"), as in the papers, or torchvision's 7x7 ("plain")."""

    exports_whole_batches = True

    def __post_init__(self) -> None:
        self.require_choice("depth", (50, 101))
        self.require_choice("stem", STEMS)
        super().__post_init__()

    @property
    def backbone_name(self) -> str:
        return f"resnet{self.depth}" + ("_deep" if self.stem == "deep" else "")

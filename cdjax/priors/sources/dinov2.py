"""The default source's superpixels, with DINOv2's features."""

import jax

from cdjax.imagery.bands import RGB
from cdjax.models.backbones.dinov2 import DINOv2
from cdjax.models.dpt import DPT
from cdjax.models.network import Images, Variables
from cdjax.priors.sources.superpixels import Superpixels
from cdjax.weights import hub, pretrained


class DinoSuperpixels(Superpixels):
    rules = {"distance": 45.0, "feature": 45.0}  # noqa: RUF012

    def __init__(self, model: str) -> None:
        path = pretrained.locate(DPT(), hub.address(model) or model or "imagenet")
        self._variables = pretrained.read_backbone(DPT(), path, len(RGB))

    @staticmethod
    def levels(variables: Variables, images: Images) -> list[jax.Array]:
        return DINOv2().apply(variables, images)  # type: ignore[return-value]

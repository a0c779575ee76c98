"""Implements SDFPNet, the symmetrical difference feature pyramid network: LSNet on dates in one style."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax.lax import index_in_dim

from cdjax.models.cut import Generator
from cdjax.models.layers import precise
from cdjax.models.lsnet import lsnet
from cdjax.models.network import Images, Network, Output, Perturb, Term, stacked, unperturbed

DIRECTIONS = ("to_before", "to_after")
_TERMS = Term("cross_entropy"), Term("dice")
_CONES = np.array([[0.3811, 0.5783, 0.0402], [0.1967, 0.7244, 0.0782], [0.0241, 0.1288, 0.8444]])
_OPPONENTS = np.array([[1, 1, 1], [1, 1, -2], [1, -1, 0]]) / np.sqrt([[3], [6], [2]])
_DARKEST = 1 / 255


class Restyling(Network):
    style: str = "lab"
    """How one date is redrawn in the other's style: "lab", "cut" or "none"."""
    generator_width: int = 64
    """The channels of CUT's generators. It is taken from `model.generators`."""
    generator_blocks: int = 9
    """The residual blocks of CUT's generators. It is taken from `model.generators`."""

    frozen_layers = DIRECTIONS

    def __post_init__(self) -> None:
        self.require_choice("style", ("lab", "cut", "none"))
        self.require_at_least(1, "generator_width", "generator_blocks")
        super().__post_init__()

    @property
    def unit_range(self) -> bool:
        return self.style != "none"

    @nn.nowrap
    def in_one_style(self, direction: str, before: Images, after: Images) -> tuple[Images, Images]:
        """Returns the date that lends its style, and the other date in that style."""
        kept, moved = (before, after) if direction == "to_before" else (after, before)
        if self.style == "cut":
            return kept, Generator(self.generator_width, self.generator_blocks, name=direction)(moved)[0]
        return kept, transfer_colors(moved, kept) if self.style == "lab" else moved


class DFPNet(Restyling):
    """DFPNet is one of SDFPNet's two branches. With no style transfer, it is LSNet."""

    direction: str = "to_before"
    """Which date's style the other is redrawn in: "to_before" or "to_after"."""

    loss_terms = _TERMS

    def __post_init__(self) -> None:
        self.require_choice("direction", DIRECTIONS)
        super().__post_init__()

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        return lsnet(*self.in_one_style(self.direction, before, after), train, perturb)


class SDFPNet(Restyling):
    """SDFPNet runs one LSNet in each date's style, and marks change where either run finds it."""

    symmetry_weight: float = 1.0
    """The weight of the two branches' own cross-entropy, beside the loss of their union."""

    def __post_init__(self) -> None:
        self.require_at_least(0, "symmetry_weight")
        super().__post_init__()

    @property
    def loss_terms(self) -> tuple[Term, ...]:
        symmetry = [Term("cross_entropy", self.symmetry_weight / 2, direction) for direction in DIRECTIONS]
        return *_TERMS, *symmetry

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        kept, moved = zip(*(self.in_one_style(each, before, after) for each in DIRECTIONS), strict=True)
        both = lsnet(stacked(*kept), stacked(*moved), train, perturb)
        first, second = (index_in_dim(both.logits, index, -5, keepdims=False) for index in range(2))
        union = jnp.where(jnp.diff(first) >= jnp.diff(second), first, second)
        dates = tuple(index_in_dim(each, 0, -5, keepdims=False) for each in both.dates)
        branches = dict(zip(DIRECTIONS, (first, second), strict=True))
        return Output(union, both.features.mean(-5), branches, dates)


def transfer_colors(source: Images, style: Images) -> Images:
    """Gives `source` the mean and deviation of `style` in l, alpha and beta. Both run from -1 to 1.

    It is from Reinhard et al., "Color Transfer between Images" (2001). Those axes need three bands. With any
    other number, the logarithm of each band is matched.
    """
    bands = source.shape[-1]
    cones, opponents = (_CONES, _OPPONENTS) if bands == 3 else (np.eye(bands), np.eye(bands))

    def mix(matrix: np.ndarray, images: Images) -> Images:
        return jnp.matmul(images, matrix.T.astype(np.float32), precision="highest")

    def split(images: Images) -> tuple[Images, Images, Images]:
        light = mix(cones, (precise(images) + 1) / 2)
        axes = mix(opponents, jnp.log(jnp.maximum(light, _DARKEST)))
        mean = axes.mean((-3, -2), keepdims=True)
        return axes - mean, mean, jnp.sqrt(jnp.square(axes - mean).mean((-3, -2), keepdims=True) + 1e-8)

    (centred, _, deviation), (_, mean, wanted_deviation) = split(source), split(style)
    logarithms = mix(opponents.T, centred * wanted_deviation / deviation + mean)
    # It is clipped first, because a nearly flat image's few odd pixels would overflow.
    light = mix(np.linalg.inv(cones), jnp.exp(jnp.minimum(logarithms, 1)))
    return jnp.clip(2 * light - 1, -1, 1).astype(source.dtype)

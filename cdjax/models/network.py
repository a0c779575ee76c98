"""Defines `Network`, with what every network takes and returns.

Images are `[*passes, batch, height, width, bands]`. Each index of the optional leading axes is a forward
pass of its own, with its own BatchNorm statistics, but all passes go through each convolution together.
"""

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import index_in_dim, slice_in_dim
from jaxtyping import Array, Float, Num

from cdjax.models.ops.lowering import lowering, target
from cdjax.runtime import require

Images = Float[Array, "*passes batch height width channels"]
Variables = dict[str, Any]
"""They are Flax's collections `params` and `batch_stats`."""
Perturb = Callable[[Images], Images]
"""A network applies it to each map that its decoder gets from the two dates. It may lengthen the batch."""
AfterStage = Callable[[int, Images], Images]
"""A backbone applies it to the output of each stage, counted from 1, before the next stage."""


def unperturbed(features: Images) -> Images:
    return features


def as_it_is(stage: int, features: Images) -> Images:
    return features


@dataclasses.dataclass(frozen=True)
class Normalization:
    """Standardises each band by its mean and deviation, which are in the units of the files."""

    mean: tuple[float, ...]
    std: tuple[float, ...]

    def __call__(
        self, pixels: Num[Array, "... bands"], precision: str = "float32"
    ) -> Float[Array, "... bands"]:
        # ONNX gets whole rows, since onnxruntime is slow to repeat a few values along the last axis.
        row = pixels.shape[-2:] if target() == "onnx" else pixels.shape[-1:]
        wide = jnp.promote_types(precision, "float32")
        mean, std = (np.full(row, each, wide) for each in (self.mean, self.std))
        return ((pixels.astype(wide) - mean) / std).astype(precision)


@flax.struct.dataclass
class Output:
    logits: Float[Array, "*passes batch height width 2"]
    """The logits of unchanged and of changed, at the size of the input."""
    features: Float[Array, "*passes batch h w channels"]
    """The change features, for methods that align or perturb them."""
    auxiliary: dict[str, Array] = flax.struct.field(default_factory=dict)
    """Further outputs, which only the network's own loss reads."""
    dates: tuple[Images, ...] = ()
    """Deep maps of one size that show both dates in order. Classes of change need them."""

    @property
    def probability(self) -> Float[Array, "*passes batch height width"]:
        """Returns P(change), the softmax's second class."""
        return nn.sigmoid(self.logits[..., 1] - self.logits[..., 0])

    def split(self, *counts: int) -> list["Output"]:
        """Splits the batch into parts of those lengths."""
        edges = itertools.pairwise(itertools.accumulate(counts, initial=0))
        return [jax.tree.map(operator.itemgetter(slice(*edge)), self) for edge in edges]


class Term(NamedTuple):
    """A term is one part of a network's supervised loss."""

    loss: str
    """A key of `cdjax.methods.losses.LOSSES`."""
    weight: float = 1.0
    auxiliary: str | None = None
    """The key of the auxiliary output that it judges. None means the logits."""


class Network(nn.Module):
    """Maps two dates to an `Output`. Its fields are its config keys; its pretrained part is `backbone`."""

    exports_whole_batches: ClassVar[bool] = False
    """Set it only if the network never pads, gathers or splits, which ONNX export must do tile by tile."""
    smallest_crop: ClassVar[int] = 1

    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        raise NotImplementedError

    @property
    def unit_range(self) -> bool:
        """Returns whether it takes black as -1 and white as 1, rather than standardised bands."""
        return False

    @property
    def loss_terms(self) -> tuple[Term, ...]:
        return (Term("cross_entropy"),)

    @property
    def backbone_name(self) -> str | None:
        """Names the pretrained weights that fit, if any: a key of `models.weights.pretrained.SOURCES`."""
        return None

    @property
    def further_backbones(self) -> dict[str, str]:
        """Names the weights of other pretrained parts, by the parts' names, which end in "backbone"."""
        return {}

    @property
    def frozen_layers(self) -> tuple[str, ...]:
        """Names the layers that training leaves as they are, such as "backbone.stem1"."""
        return ()

    @nn.nowrap
    def thawed(self) -> "Network":
        """Returns the same network with no frozen layer."""
        return self

    @nn.nowrap
    def dropped(self, rate: float, images: Images, layer: int, by_channel: bool = False) -> Images:
        """Applies dropout in training. A pair's key serves both dates, and the copies that `perturb` adds."""
        keys: Any = self.get_variable("draws", "keys")
        if keys is None:
            return images
        *passes, pairs = keys.shape
        shape = (1, 1, images.shape[-1]) if by_channel else images.shape[-3:]
        each = images[..., 0, 0, 0].size // keys.size, math.prod(shape)
        draws = jax.vmap(lambda key: jax.random.uniform(jax.random.fold_in(key, layer), each))(keys.ravel())
        draws = draws.reshape(*passes, pairs, *each).swapaxes(-3, -2).reshape(*images.shape[:-3], *shape)
        return jnp.where(draws < rate, 0, images / (1 - rate))

    @classmethod
    def option_fields(cls) -> list[dataclasses.Field]:
        return [field for field in dataclasses.fields(cls) if field.name not in ("parent", "name")]

    @nn.nowrap
    def options(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in self.option_fields()}

    @nn.nowrap
    def require_choice(self, option: str, choices: Iterable[Any]) -> None:
        value, choices = getattr(self, option), list(choices)
        require(value in choices, f"The network's {option} is {value!r}. Choose from {choices}.")

    @nn.nowrap
    def require_at_least(self, least: int, *options: str) -> None:
        for option in options:
            value = getattr(self, option)
            require(value >= least, f"The network's {option} is {value}. Give {least} or more.")


def initialize(network: Network, seed: int, bands: int) -> Variables:
    return initial_variables(network, seed, *_any_pair(bands))


def initial_variables(module: nn.Module, seed: int, *inputs: Any) -> Variables:
    """Returns random variables. The inputs give only shapes, so nothing is computed on them."""
    variables: Variables = {}

    def trace(*inputs: Any) -> None:
        # Flax's `lazy_init` would compile an empty program for each layer.
        with jax.ensure_compile_time_eval():
            variables.update(module.init(jax.random.key(seed), *inputs))

    _shapes_of(trace, *inputs)
    return variables


def variable_shapes(network: Network, bands: int) -> Variables:
    return _shapes_of(lambda *dates: dict(network.init(jax.random.key(0), *dates)), *_any_pair(bands))


def output_shapes(network: Network, bands: int) -> Output:
    pair = _any_pair(bands)
    return _shapes_of(lambda *dates: network.init_with_output(jax.random.key(0), *dates)[0], *pair)


def _any_pair(bands: int) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((1, 64, 64, bands), jnp.float32)] * 2


def _shapes_of(function: Callable[..., Any], *inputs: Any) -> Any:
    with lowering("accelerator"):  # It is the quickest to trace.
        return jax.eval_shape(function, *inputs)


def stacked(*passes: Images) -> Images:
    """Stacks passes before the batch axis. The ONNX converter translates neither `jnp.stack` nor indexing."""
    return jnp.concatenate([jnp.expand_dims(each, -5) for each in passes], -5)


def siamese(
    backbone: Callable[[Images], list[Images]], before: Images, after: Images
) -> list[tuple[Images, Images]]:
    """Returns both dates' features at each level of a shared backbone. Each date is a pass of its own."""
    levels = backbone(stacked(before, after))
    return [(index_in_dim(level, 0, -5, False), index_in_dim(level, 1, -5, False)) for level in levels]


def joint(
    backbone: Callable[[Images], list[Images]], before: Images, after: Images
) -> list[tuple[Images, Images]]:
    """Works like `siamese`, but the dates form one batch, and so share their BatchNorm statistics."""
    count, levels = before.shape[-4], backbone(jnp.concatenate([before, after], -4))
    return [
        (slice_in_dim(each, 0, count, axis=-4), slice_in_dim(each, count, None, axis=-4)) for each in levels
    ]

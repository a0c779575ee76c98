"""The compiled path from raw tiles to P(change)."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Num

from cdjax.errors import require
from cdjax.imagery.bands import Bands
from cdjax.imagery.classes import BINARY, Classes
from cdjax.imagery.pairs import Image
from cdjax.inference.hoisting import hoist
from cdjax.methods.model import Model, View
from cdjax.models.class_head import class_logits, shapes_with_classes
from cdjax.models.network import Network, Variables
from cdjax.models.normalization import Normalization
from cdjax.ops import pooling, resize
from cdjax.ops.lowering import true_precision
from cdjax.runtime import devices

T = TypeVar("T")

_SMALLEST_TILE, _LARGEST_TILE = 16, 4096


@dataclasses.dataclass(frozen=True)
class Predictor:
    """All of a model but its weights and threshold. Equal predictors share their compiled program."""

    network: Network
    bands: Bands
    downscale: int
    tile_size: int
    """In the pixels of the files."""
    precision: str = "float32"
    """Of the maps inside the network. It is not saved with a model."""
    classes: Classes = BINARY
    gives_classes: bool = True
    """Or else a model with classes gives P(change) alone."""

    def require_tile_size(self, size: int) -> None:
        least, most = _SMALLEST_TILE * self.downscale, _LARGEST_TILE * self.downscale
        require(
            size == self.tile_size or (least <= size <= most and size % self.downscale == 0),
            f"The tile size is {size}. Give a multiple of {self.downscale} from {least} to {most}.",
        )

    def probability(
        self, variables: Variables, before: Num[Array, "n h w bands"], after: Num[Array, "n h w bands"]
    ) -> Float[Array, "n *planes h w"]:
        """P(change) or, with classes, P(marked) and then P(class | marked) for each."""
        normalize = Normalization(self.bands.mean, self.bands.std)
        view = View(
            *(
                pooling.shrink(normalize(date), self.downscale).astype(self.precision)
                for date in (before, after)
            )
        )
        with true_precision(self.precision):
            output = Model(self.network, variables).predict(view)
            logits = class_logits(variables, output)
        if self.downscale > 1:
            output = dataclasses.replace(output, logits=resize.bilinear(output.logits, before.shape[1:3]))
        if logits is None:
            return output.probability
        # On the coarse grid, since the exponentials of every pixel would cost more than the head.
        shares = jnp.moveaxis(resize.bilinear(jax.nn.softmax(logits), before.shape[1:3]), -1, 1)
        planes = jnp.concatenate([jnp.expand_dims(output.probability, 1), shares], 1)
        return planes if self.gives_classes else self.of_change(planes)

    def of_change(self, planes: Float[Array, "n planes h w"]) -> Float[Array, "n h w"]:
        marked, shares = (
            jax.lax.slice_in_dim(planes, start, end, axis=1) for start, end in ((0, 1), (1, None))
        )
        return (
            marked * shares * np.array([each.is_change for each in self.classes], np.float32)[:, None, None]
        ).sum(1)

    def with_weights(self, variables: Variables) -> Callable[..., Array]:
        """`probability` on this host's devices, for tiles that come from `devices.split`."""
        ready: dict[tuple, Any] = {}

        def network(*dates: Array) -> Array:
            like = tuple(jax.ShapeDtypeStruct(date.shape[1:], date.dtype) for date in dates)
            prepare, finish = _launched(self, like)
            if like not in ready:
                ready[like] = prepare(devices.replicate(variables))
            return finish(ready[like], *dates)

        return network

    def stream(
        self, variables: Variables, tiles: Iterable[tuple[Image, Image, T]], batch_size: int
    ) -> Iterator[tuple[np.ndarray, T]]:
        """P(change) for each (before, after, tag), with its tag. Reading overlaps with computing."""
        network, remaining = self.with_weights(variables), iter(tiles)

        def start(batch: list[tuple[Image, Image, T]]) -> tuple[Array, list[tuple[Image, Image, T]]]:
            *dates, _ = zip(*batch, strict=True)
            padded = [stack_padded(date, batch_size, self.tile_size, self.bands.mean) for date in dates]
            return network(*devices.split(padded)), batch

        batches = iter(lambda: list(itertools.islice(remaining, batch_size)), [])
        with devices.explaining_failures("Lower --tile-size, or in training eval.tile_size."):
            for probabilities, batch in devices.one_ahead(map(start, batches)):
                for probability, (before, _, tag) in zip(devices.gather(probabilities), batch, strict=False):
                    yield probability[..., : before.shape[0], : before.shape[1]], tag


def stack_padded(
    tiles: Sequence[np.ndarray], count: int, tile_size: int, fill: tuple[float, ...]
) -> np.ndarray:
    """`count` whole tiles, with `fill` below and right of short ones and in place of missing ones."""
    batch = np.empty((count, tile_size, tile_size, len(fill)), np.result_type(*tiles))
    batch[len(tiles) :] = fill
    for slot, tile in zip(batch, tiles, strict=False):
        height, width, _ = tile.shape
        slot[:height, :width] = tile
        slot[height:] = slot[:, width:] = fill
    return batch


@functools.lru_cache(maxsize=8)
def _launched(predictor: Predictor, dates: tuple[jax.ShapeDtypeStruct, ...]) -> list[Callable]:
    weights = shapes_with_classes(predictor.network, len(predictor.bands), len(predictor.classes))
    return list(map(devices.launch_here, hoist(predictor.probability, weights, *dates)))

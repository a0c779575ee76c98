"""Compiles and runs a network on raw tiles, to give P(change)."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Num

from cdjax.data import Zoom
from cdjax.imagery import BINARY, Bands, Classes
from cdjax.inference.tiles import ribbons
from cdjax.inference.tiles.hoisting import hoist
from cdjax.methods.model import Model, View
from cdjax.models.class_head import class_logits, shapes_with_classes
from cdjax.models.network import Network, Normalization, Variables
from cdjax.models.ops import pooling, resize
from cdjax.models.ops.lowering import true_precision, widened
from cdjax.runtime import devices, require

_SMALLEST_TILE, _LARGEST_TILE = 16, 4096


@dataclasses.dataclass(frozen=True)
class Predictor:
    """A predictor is a model without its weights and threshold. Equal ones share a compiled program."""

    network: Network
    bands: Bands
    zoom: float
    """The network sees the files' pixels this many times larger."""
    tile_size: int
    """The side of a tile, in the pixels of the files."""
    precision: str = "float32"
    """The number type of the maps inside the network. It is not saved with a model."""
    classes: Classes = BINARY
    gives_classes: bool = True
    """If this is off, a model with classes gives P(change) alone."""
    scales: tuple[float, ...] = (1.0,)
    """The logits are the mean over the images at these scales. They are not saved with a model."""

    def require_tile_size(self, size: int) -> None:
        block, rest = Zoom.of(self.zoom)
        least, most = _SMALLEST_TILE * block, int(_LARGEST_TILE / max(rest, 1)) * block
        cause = f"The tile size is {size}."
        remedy = f"Give a multiple of {block} from {least} to {most}."
        require(size == self.tile_size or (least <= size <= most and size % block == 0), f"{cause} {remedy}")

    def probability(
        self, variables: Variables, before: Num[Array, "n h w bands"], after: Num[Array, "n h w bands"]
    ) -> Float[Array, "n *planes h w"]:
        """Returns P(change) or, with classes, P(marked) and then P(class | marked) for each class."""
        normalize, size = Normalization(self.bands.mean, self.bands.std), before.shape[1:3]
        zoom, variables = Zoom.of(self.zoom), widened(variables, self.precision)
        dates = [pooling.shrink(normalize(date), zoom.block) for date in (before, after)]
        if zoom.rest != 1:
            dates = [resize.bicubic(date, tuple(map(zoom.length, size))) for date in dates]

        def at(scale: float) -> tuple[Array, Array | None]:
            seen = dates[0].shape[1:3]
            scaled = (resize.bilinear(date, tuple(int(n * scale) for n in seen)) for date in dates)
            view = View(*(date.astype(self.precision) for date in (dates if scale == 1 else scaled)))
            with true_precision(self.precision):
                output = Model(self.network, variables).predict(view)
                classes = class_logits(variables, output)
            # FPA's and RCR's code aligns the corners on the way back.
            logits = output.logits if scale == 1 else resize.bilinear(output.logits, seen, align_corners=True)
            # On the coarse grid, since a softmax for every pixel would cost more than the head.
            return logits, None if classes is None else resize.bilinear(jax.nn.softmax(classes), size)

        logits, shares = jax.tree.map(lambda *each: sum(each) / len(each), *map(at, self.scales))
        logits = logits if self.zoom == 1 else resize.bilinear(logits, size)
        marked = jax.nn.sigmoid(logits[..., 1] - logits[..., 0]).astype(jnp.float32)
        if shares is None:
            return marked
        planes = jnp.concatenate([jnp.expand_dims(marked, 1), jnp.moveaxis(shares, -1, 1)], 1, marked.dtype)
        return planes if self.gives_classes else self.of_change(planes)

    def of_change(self, planes: Float[Array, "n planes h w"]) -> Float[Array, "n h w"]:
        marked, shares = split_planes(planes)
        is_change = np.array([each.is_change for each in self.classes], np.float32)
        return (marked * shares * is_change[:, None, None]).sum(1)

    def stream(
        self, variables: Variables, runs: Iterable[ribbons.Run], launch: devices.Launch
    ) -> Iterator[tuple[ribbons.Run, np.ndarray]]:
        """Yields each run with its blended `probability`. Reading overlaps with computing."""
        size, count, ready = self.tile_size, jax.local_device_count(), dict[np.dtype, Any]()

        @jax.enable_x64(self.precision == "float64")
        def start(batch: list[ribbons.Placed]) -> tuple[list[ribbons.Placed], Array]:
            arrays = ribbons.stacked(batch, count, size, launch.slots, self.bands.mean)
            prepare, finish = _launched(self, launch, dtype := arrays.before.dtype)
            if dtype not in ready:
                ready[dtype] = prepare(devices.replicate(variables))
            return batch, finish(ready[dtype], devices.put(arrays))

        packed = ribbons.packed(runs, size, launch.slots)
        batches = iter(lambda: list(itertools.islice(packed, count)), [])
        with devices.explaining_failures("Lower --tile-size, or in training eval.tile_size."):
            for batch, maps in devices.one_ahead(map(start, batches)):
                for ribbon, values in zip(batch, devices.shares_of(maps), strict=False):
                    for run, left in ribbon:
                        height, width, _ = run.before.shape
                        yield run, values[..., :height, left : left + width]


def checked_scales(scales: Sequence[float]) -> tuple[float, ...]:
    are_numbers = isinstance(scales, Sequence) and {*map(type, scales)} <= {int, float}
    fit = are_numbers and all(0.25 <= each <= 4 for each in scales)
    require(fit and scales, f"The test scales are {scales}. Give factors from 0.25 to 4, as in 1,1.25.")
    return tuple(scales)


def split_planes(planes: Float[Array, "n planes h w"]) -> tuple[Array, Array]:
    """Returns P(marked) and P(class | marked), by slices that the ONNX converter can translate."""
    return jax.lax.slice_in_dim(planes, 0, 1, axis=1), jax.lax.slice_in_dim(planes, 1, None, axis=1)


@functools.lru_cache(maxsize=8)
def _launched(predictor: Predictor, launch: devices.Launch, dtype: np.dtype) -> list[Callable]:
    """Returns the program that prepares the weights, and the one that maps a ribbon with them."""
    size, bands = predictor.tile_size, len(predictor.bands)
    tiles = jax.ShapeDtypeStruct((launch.slots if launch.at_once else 1, size, size, bands), dtype)
    weights = shapes_with_classes(predictor.network, bands, len(predictor.classes))
    prepare, network = hoist(predictor.probability, weights, tiles, tiles)

    def finish(ready: Any, ribbon: ribbons.Ribbon) -> Array:
        return ribbons.blended(functools.partial(network, ready), ribbon, launch.at_once)

    return [devices.launch_here(prepare), devices.launch_here(finish)]

"""Packs runs of overlapping tiles side by side into ribbons, which a device cuts, predicts and blends.

A ribbon has one shape whatever the scenes' sizes, so all scenes share one compiled program.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Num

from cdjax.imagery import Image
from cdjax.inference.tiles.blending import Fades

ArrayLike = np.ndarray | Array


class Run(NamedTuple):
    """A run is some neighbouring tiles of one row, held as one image of each date."""

    before: Image
    after: Image
    fades: Fades
    tag: Any = None

    def mirrored(self, axes: tuple[int, ...]) -> "Run":
        lefts, rows, columns = self.fades
        if 0 in axes:
            rows = rows[::-1]
        if 1 in axes:
            lefts, columns = lefts[-1] - lefts[::-1], columns[::-1, ::-1]
        before, after = np.flip(self.before, axes), np.flip(self.after, axes)
        return Run(before, after, Fades(lefts, rows, columns), self.tag)


class Ribbon(NamedTuple):
    """A ribbon is one device's share of a launch. Each slot holds a tile, or is empty and has no weight."""

    before: Num[ArrayLike, "size length bands"]
    after: Num[ArrayLike, "size length bands"]
    lefts: Int[ArrayLike, "slots"]
    """The column at which each tile starts. It is -1 in the empty slots, which come last."""
    weights: Float[ArrayLike, "slots 2 size"]
    """The weights of each tile's rows, and those of its columns."""


Placed = list[tuple[Run, int]]
"""A ribbon's runs are listed each with the column at which it starts."""


def packed(runs: Iterable[Run], size: int, slots: int) -> Iterator[Placed]:
    """Deals the runs into ribbons, in their order. None is cut, so none may have more tiles than `slots`."""
    ribbon: Placed = []
    used = start = 0
    for run in runs:
        if used + len(run.fades.lefts) > slots:
            yield ribbon
            ribbon, used, start = [], 0, 0
        ribbon.append((run, start))
        used, start = used + len(run.fades.lefts), start + int(run.fades.lefts[-1]) + size
    if ribbon:
        yield ribbon


def stacked(ribbons: Sequence[Placed], count: int, size: int, slots: int, fill: tuple[float, ...]) -> Ribbon:
    """Returns `count` ribbons as one, with a leading axis. Short tiles get `fill` below and on the right."""
    dtype = np.result_type(*{image.dtype for ribbon in ribbons for run, _ in ribbon for image in run[:2]})
    before, after = dates = np.empty((2, count, size, slots * size, len(fill)), dtype)
    lefts, weights = np.full((count, slots), -1, np.int32), np.zeros((count, slots, 2, size), np.float32)
    for index, ribbon in enumerate(ribbons):
        first = 0
        for run, start in ribbon:
            (height, width, _), own = run.before.shape, slice(first, first := first + len(run.fades.lefts))
            for date, image in zip(dates, run[:2], strict=True):
                part = date[index, :, start : start + run.fades.lefts[-1] + size]
                part[:height, :width] = image
                part[height:] = part[:, width:] = fill
            lefts[index, own] = start + run.fades.lefts
            weights[index, own, 0, :height] = run.fades.rows
            weights[index, own, 1, : run.fades.columns.shape[1]] = run.fades.columns
    return Ribbon(before, after, lefts, weights)


def blended(
    network: Callable[..., Array], ribbon: Ribbon, at_once: bool
) -> Float[Array, "*planes size length"]:
    """Returns the weighted sum of the network's maps of a ribbon's tiles, each in its place.

    The network gets all slots as one batch, or else the tiles in turn, and then no empty slot.
    """
    size, length, _ = ribbon.before.shape
    lefts = jnp.maximum(ribbon.lefts, 0)

    def cut(left: Array) -> list[Array]:
        return [jax.lax.dynamic_slice_in_dim(date, left, size, 1) for date in ribbon[:2]]

    maps = network(*jax.vmap(cut)(lefts)) if at_once else None

    def map_of(slot: Any) -> Array:
        return network(*(tile[None] for tile in cut(lefts[slot])))[0] if maps is None else maps[slot]

    # This is a loop because the order of a scatter's sums, and so their rounding, varies on a GPU.
    def add(slot: Array, total: Array) -> Array:
        rows, columns = ribbon.weights[slot]
        part = jax.lax.dynamic_slice_in_dim(total, lefts[slot], size, -1)
        part += map_of(slot) * (rows[:, None] * columns)
        return jax.lax.dynamic_update_slice_in_dim(total, part, lefts[slot], -1)

    count = len(lefts) if at_once else (ribbon.lefts >= 0).sum()
    planes = jax.eval_shape(map_of, 0).shape[:-2]
    return jax.lax.fori_loop(0, count, add, jnp.zeros((*planes, size, length), jnp.float32))

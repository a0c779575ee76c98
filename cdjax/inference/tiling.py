"""Gives tiles one shape, so that one compiled program serves every size."""

from collections.abc import Sequence

import numpy as np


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

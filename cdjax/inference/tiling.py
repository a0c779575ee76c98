"""Cuts images into tiles of one shape, so that one compiled program serves every size."""

from collections.abc import Sequence

import numpy as np

Window = tuple[slice, slice]


def windows(height: int, width: int, tile_size: int) -> list[Window]:
    """Rows and columns of tiles that cover each pixel once. The last ones may be short."""
    return [
        (slice(top, min(top + tile_size, height)), slice(left, min(left + tile_size, width)))
        for top in range(0, height, tile_size)
        for left in range(0, width, tile_size)
    ]


def stack_padded(
    tiles: Sequence[np.ndarray], count: int, tile_size: int, fill: tuple[float, ...]
) -> np.ndarray:
    """`count` whole tiles, with `fill` below and right of short ones and in place of missing ones."""
    batch = np.empty((count, tile_size, tile_size, len(fill)), tiles[0].dtype)
    batch[len(tiles) :] = fill
    for slot, tile in zip(batch, tiles, strict=False):
        height, width, _ = tile.shape
        slot[:height, :width] = tile
        slot[height:] = slot[:, width:] = fill
    return batch

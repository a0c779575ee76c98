"""Pairs the sheets of two surveys by where they lie, for when their names differ."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import rasterio.warp
import shapely

from cdjax.imagery.readers.grid import CANNOT_TRANSFORM
from cdjax.imagery.readers.images import open_image
from cdjax.runtime.errors import UserError

_SAME_SHEET = 0.7
"""Two footprints are of one sheet if their intersection over union is above this."""


def same_sheets(earlier: Sequence[Path], later: Sequence[Path]) -> list[tuple[int, int]]:
    """Returns the indices of images that cover the same ground as each other and as no third one."""
    boxes, crs = [], None
    try:
        for path in (*earlier, *later):
            with open_image(path) as (image, _):
                grid = image.grid
            if not grid.crs:
                return []
            crs = crs or grid.crs
            bounds = rasterio.warp.transform_bounds(grid.crs, crs, *grid.bounds(grid.whole))
            boxes.append(shapely.box(*bounds))
    except (UserError, *CANNOT_TRANSFORM):
        return []
    first, second = np.split(np.array(boxes), [len(earlier)])
    one, other = shapely.STRtree(second).query(first)
    shared = shapely.area(shapely.intersection(first[one], second[other]))
    is_same = shared > _SAME_SHEET * shapely.area(shapely.union(first[one], second[other]))
    one, other = one[is_same], other[is_same]
    is_alone = (np.bincount(one)[one] == 1) & (np.bincount(other)[other] == 1)
    return list(zip(one[is_alone].tolist(), other[is_alone].tolist(), strict=True))

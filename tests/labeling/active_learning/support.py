"""Small sites to ask about."""

import numpy as np

from tests.support import save_raster

SIDE = 144


def draw(seed):
    """Fields that turn brown, which is no change, and white roofs that appear. The mask is of the roofs."""
    random = np.random.default_rng(seed)
    before = (random.normal(0, 6, (SIDE, SIDE, 3)) + np.array([70, 110, 60])).astype(np.uint8)
    after, mask = before.copy(), np.zeros((SIDE, SIDE), bool)
    field, roof = (
        np.s_[top : top + 40, left : left + 40] for top, left in random.integers(SIDE - 40, size=(2, 2))
    )
    after[field] = random.integers(0, 200, (40, 40, 1)) * np.array([1, 0.6, 0.2])
    after[roof], mask[roof] = 235, True
    return before, after, mask


def write_site(root, names=("a", "b", "c", "d")):
    masks = {}
    for seed, name in enumerate(names):
        before, after, masks[name] = draw(seed)
        for date, image in {"A": before, "B": after}.items():
            save_raster(root / date / f"{name}.tif", image)
    return masks

"""Draws a stratified random sample of a map's pixels."""

import numpy as np
from jaxtyping import Float, Int

from cdjax.areas.maps import RINGS, ChangeMap
from cdjax.errors import require
from cdjax.imagery.pairs import IGNORED, UNCHANGED

FEWEST_OF_A_CLASS, _FEWEST_OF_GROUND = 50, 20
_SPREADS = dict(zip((UNCHANGED, *RINGS), (0.05, 0.15, 0.45), strict=True))
"""The standard deviation of "the map is wrong here" to expect on unmarked ground. A class has `_SPREAD`."""
_SPREAD = 0.4


def allocate(pixels: Int[np.ndarray, "256"], count: int) -> Int[np.ndarray, "256"]:
    """Each stratum's points: first its fewest, and then wherever one more narrows the interval most.

    The second part is Neyman's allocation, in the whole numbers of Wright, "The equivalence of Neyman optimum
    allocation for sampling and equal proportions for apportioning the U.S. House of Representatives" (2012).
    """
    (strata,) = np.nonzero(pixels[:IGNORED])
    sizes, had = pixels[strata, None], np.arange(count)
    least = np.minimum(sizes, 2).sum()
    require(len(strata), "The map has no data anywhere. Check that it is the right file.")
    require(
        least <= count <= sizes.sum(),
        f"--sample is {count}. Give {least} to {sizes.sum():,} points, such as 300.",
    )
    spreads = np.array([[_SPREADS.get(each, _SPREAD)] for each in strata.tolist()])
    fewest = np.where(np.isin(strata, list(_SPREADS)), _FEWEST_OF_GROUND, FEWEST_OF_A_CLASS)[:, None]
    gain = sizes / sizes.sum() * spreads / np.sqrt(np.maximum(had * (had + 1), 1))
    urgency = np.select([had >= sizes, had < 2, had < fewest], [-1, 3, 2 - had / fewest], gain)
    chosen = np.argsort(-urgency, axis=None, kind="stable")[:count] // count
    return np.bincount(strata[chosen], minlength=256)


def draw(
    mapped: ChangeMap, pixels: Int[np.ndarray, "256"], count: int, random: np.random.Generator
) -> tuple[Float[np.ndarray, "count 2"], Int[np.ndarray, "count"]]:
    """The pixels' centres and their strata, in an order that says nothing of either."""
    ranks = {
        stratum: random.choice(pixels[stratum], points, replace=False)
        for stratum, points in enumerate(allocate(pixels, count))
        if points
    }
    drawn = []
    for (top, _), strata in mapped.strata():
        for stratum, its in ranks.items():
            members = np.flatnonzero(strata == stratum)
            for index in members[its[(its >= 0) & (its < len(members))]]:
                drawn.append((index % mapped.grid.width, top + index // mapped.grid.width, stratum))
            its -= len(members)
    shuffled = random.permutation(drawn)
    return shuffled[:, :2] + 0.5, shuffled[:, 2]

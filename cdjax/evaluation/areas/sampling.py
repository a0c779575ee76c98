"""Draws a stratified random sample of a map's pixels."""

import numpy as np
from jaxtyping import Float, Int

from cdjax.evaluation.areas.counting import Counts
from cdjax.evaluation.areas.maps import RINGS, ChangeMap
from cdjax.imagery import IGNORED, UNCHANGED
from cdjax.runtime import require

MOST_POINTS = 100_000
FEWEST_OF_A_CLASS, _FEWEST_OF_GROUND = 50, 20
_SPREADS = dict(zip((UNCHANGED, *RINGS), (0.05, 0.15, 0.45), strict=True))
"""These are the expected standard deviations of the map's error on unmarked ground, by stratum."""
_CLASS_SPREAD = 0.4
_DOUBT = 3.5
"""With no error among n points, an interval is as wide as if the variance were this over n squared."""


def allocate(
    pixels: Int[np.ndarray, "256"], count: int, earlier: Int[np.ndarray, "256"] | None = None
) -> Int[np.ndarray, "256"]:
    """Allocates points beyond the `earlier`: each stratum's minimum, then wherever one narrows most.

    The second part is Neyman's allocation, in the whole numbers of Wright, "The equivalence of Neyman optimum
    allocation for sampling and equal proportions for apportioning the U.S. House of Representatives" (2012).
    It allows for `_DOUBT` too. The answers play no part, since that would bias an extended sample.
    """
    (strata,) = np.nonzero(pixels[:IGNORED])
    sizes, start = pixels[strata, None], 0 if earlier is None else earlier[strata, None]
    had = start + np.arange(count)
    least, most = np.maximum(np.minimum(sizes, 2) - start, 0).sum(), np.sum(sizes - start)
    require(len(strata), "The map has no data anywhere. Check that it is the right file.")
    require(least <= count <= most, f"--sample is {count}. Give {least} to {most:,} points, such as 300.")
    spreads = np.array([[_SPREADS.get(each, _CLASS_SPREAD)] for each in strata.tolist()])
    fewest = np.where(np.isin(strata, list(_SPREADS)), _FEWEST_OF_GROUND, FEWEST_OF_A_CLASS)[:, None]
    steps = np.maximum(had * (had + 1.0), 1)
    gain = sizes / sizes.sum() * np.sqrt(spreads**2 / steps + _DOUBT * (2 * had + 1) / steps**2)
    urgency = np.select([had >= sizes, had < 2, had < fewest], [-1, 3, 2 - had / fewest], gain)
    chosen = np.argsort(-urgency, axis=None, kind="stable")[:count] // count
    return np.bincount(strata[chosen], minlength=256)


def draw(
    mapped: ChangeMap, counts: Counts, count: int, seed: int, taken: Float[np.ndarray, "places 2"]
) -> tuple[Float[np.ndarray, "count 2"], Int[np.ndarray, "count"]]:
    """Draws pixels other than the `taken`, whose strata are `counts.at_places`.

    It returns their centres and their strata, in random order.
    """
    random, earlier = np.random.default_rng([seed, len(taken)]), np.bincount(counts.at_places, minlength=256)
    ranks = {
        stratum: random.choice(counts.pixels[stratum] - earlier[stratum], points, replace=False)
        for stratum, points in enumerate(allocate(counts.pixels, count, earlier))
        if points
    }
    drawn, (columns, rows) = [], taken.astype(int).T
    for (top, _), strata in mapped.strata():
        here = (rows >= top) & (rows < top + len(strata))
        strata[rows[here] - top, columns[here]] = IGNORED
        for stratum, its in ranks.items():
            members = np.flatnonzero(strata == stratum)
            for index in members[its[(its >= 0) & (its < len(members))]]:
                drawn.append((index % mapped.grid.width, top + index // mapped.grid.width, stratum))
            its -= len(members)
    shuffled = random.permutation(drawn)
    return shuffled[:, :2] + 0.5, shuffled[:, 2]

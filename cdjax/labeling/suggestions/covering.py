"""Chooses the tiles that together show the most kinds of interesting place."""

import warnings
from collections.abc import Sequence

import numpy as np
import scipy.cluster.vq
from jaxtyping import Bool, Float

_KINDS, _INTERESTING_SHARE, _CLUSTERED = 120, 0.1, 20_000


def count_kinds(
    features: Float[np.ndarray, "tiles cells channels"],
    interest: Float[np.ndarray, "tiles cells"],
    random: np.random.Generator,
) -> Float[np.ndarray, "tiles kinds"]:
    """Clusters the most interesting tenth of all cells into kinds, and counts them in each tile.

    An interest of NaN marks nodata.
    """
    tiles, cells = np.nonzero(interest >= np.nanquantile(interest, 1 - _INTERESTING_SHARE))
    sample = random.permutation(len(tiles))[:_CLUSTERED]
    points = np.unique(features[tiles[sample], cells[sample]].astype(np.float32), axis=0)
    count = min(_KINDS, len(points))
    with warnings.catch_warnings(action="ignore"):  # SciPy warns of a cluster that is left empty.
        centres, _ = scipy.cluster.vq.kmeans2(points, count, 20, minit="points", seed=random)
    counts = np.zeros((len(features), len(centres)))
    for part in np.array_split(np.arange(len(tiles)), -(-len(tiles) // _CLUSTERED)):
        kinds, _ = scipy.cluster.vq.vq(features[tiles[part], cells[part]].astype(np.float32), centres)
        np.add.at(counts, (tiles[part], kinds), 1)
    return counts


def cover(
    counts: Float[np.ndarray, "tiles kinds"],
    labeled: Sequence[int],
    free: Bool[np.ndarray, "tiles"],
    count: int,
) -> list[int]:
    """Greedily maximises the sum over kinds of sqrt(cells chosen or labelled) x sqrt(cells in all).

    The first root makes each further example worth less, and the second keeps oddities from leading.
    """
    weights, have, free, chosen = np.sqrt(counts.sum(0)), counts[list(labeled)].sum(0), free.copy(), []
    for _ in range(count):
        best = int(np.where(free, np.sqrt(have + counts) @ weights, -1).argmax())
        chosen.append(best)
        have, free[best] = have + counts[best], False
    return chosen

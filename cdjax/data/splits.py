"""Which pairs a run learns from, with or without their labels, and which it is scored on."""

from typing import NamedTuple

import numpy as np

from cdjax.data.layouts import Layout
from cdjax.data.pairs import Pair
from cdjax.errors import require

_HELD_OUT_SHARE = 0.1


class Splits(NamedTuple):
    labeled: list[Pair]
    unlabeled: list[Pair]
    """These pairs have lost the path of their label, so nothing can open it."""
    val: list[Pair]
    test: list[Pair]


def choose_splits(layout: Layout, labeled_fraction: float, seed: int) -> Splits:
    """Published lists where there are any. Otherwise draws by seed, and smaller subsets lie within larger."""
    train = layout.splits["train"]
    shuffled = [train[index] for index in np.random.RandomState(seed).permutation(len(train))]
    with_label = [pair for pair in shuffled if pair.label]

    count = max(round(_HELD_OUT_SHARE * len(with_label)), 1)
    held_out = {}
    for split in ("val", "test"):
        held_out[split] = [pair for pair in layout.splits.get(split, []) if pair.label]
        if not held_out[split]:
            held_out[split], with_label = with_label[:count], with_label[count:]
    require(
        with_label,
        f"{layout.root} has too few labels: train, val and test each need a pair with one. "
        "Put masks in a folder named label, under the names of their images.",
    )

    drawn = with_label[: max(round(labeled_fraction * len(with_label)), 1)]
    labeled, unlabeled = layout.published_subset(labeled_fraction) or (drawn, train)
    scored = {*held_out["val"], *held_out["test"]}
    labeled = [pair for pair in labeled if pair not in scored]
    for pair in labeled:
        require(
            pair.label, f"{pair.before} is listed as labelled and has no label. Add it, or mend the list."
        )
    taken = scored.union(labeled)
    # With every label in use, a semi-supervised method still has those images to learn from.
    unlabeled = [pair for pair in unlabeled if pair not in taken] or labeled
    return Splits(labeled, [pair.without_label() for pair in unlabeled], **held_out)

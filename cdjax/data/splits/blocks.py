"""Splits a few large scenes by spatial blocks, where whole scenes are too few to hold any out."""

import math
from collections import Counter

import numpy as np

from cdjax.data.checks.survey import headers, survey
from cdjax.data.settings import SourceSettings
from cdjax.imagery.labels.values import CHANGED, IGNORED
from cdjax.imagery.pairs import Pair, Window
from cdjax.runtime.errors import UserError, or_raise

_BLOCKS = 36
_PREFERRED_SIDE, _SMALLEST_SIDE = 96, 24
_WIDEST_GAP = 32


def shuffled(pairs: list[Pair], seed: int) -> list[Pair]:
    # RandomState, because NumPy promises that its stream never changes.
    return [pairs[index] for index in np.random.RandomState(seed).permutation(len(pairs))]


def split_by_blocks(
    scenes: list[Pair], shares: dict[str, float], settings: SourceSettings, seed: int
) -> dict[str, list[Pair]]:
    """Returns blocks for train and for each split in `shares`. Each split gets some of the change."""
    areas = [
        scene.window or Window(0, 0, *or_raise(header)[:2])
        for scene, header in zip(scenes, headers(scenes), strict=True)
    ]
    side = max(math.isqrt(sum(area.height * area.width for area in areas) // _BLOCKS), _PREFERRED_SIDE)
    while side >= _SMALLEST_SIDE:
        blocks = [
            scene.cut(window)
            for scene, area in zip(scenes, areas, strict=True)
            for window in area.tiles(side, merge_remainder=True)
        ]
        blocks = shuffled(blocks, seed)
        changed, quiet = _by_content(blocks, settings)
        if len(changed) > len(shares):
            break
        side = side // 2 if len(blocks) < 100 * _BLOCKS else 0
    else:
        raise UserError(
            f"The change in {scenes[0].name} lies in too few places to share among train, val and test. "
            "Label some change elsewhere too."
        )

    splits: dict[str, list[Pair]] = {}
    all_changed, all_quiet = len(changed), len(quiet)
    for split, share in shares.items():
        of_changed, of_quiet = max(round(share * all_changed), 1), round(share * all_quiet)
        splits[split] = changed[:of_changed] + quiet[:of_quiet]
        changed, quiet = changed[of_changed:], quiet[of_quiet:]
    held_out = {block for split in splits.values() for block in split}
    gap = min(side // 12, _WIDEST_GAP)
    return {"train": [_keep_away(each, held_out, gap) for each in blocks if each not in held_out], **splits}


def _by_content(blocks: list[Pair], settings: SourceSettings) -> tuple[list[Pair], list[Pair]]:
    """Returns the blocks with change, and those with labels but no change."""
    histograms = [Counter(or_raise(facts).values) for facts in survey(blocks)]
    encoding = settings.encoding(sum(histograms, Counter()))
    changed, quiet = [], []
    for block, totals in zip(blocks, map(encoding.totals, histograms), strict=True):
        if totals[CHANGED]:
            changed.append(block)
        elif totals.total() > totals[IGNORED]:
            quiet.append(block)
    return changed, quiet


def _keep_away(block: Pair, held_out: set[Pair], gap: int) -> Pair:
    """Trims the sides that touch a held-out block, so that no training pixel lies next to a scored one."""
    assert block.window
    start = np.array(block.window[:2])
    end = start + block.window[2:]
    trim_start, trim_end = np.zeros((2, 2), int)
    for other in held_out:
        if other.scene == block.scene and other.window:
            its_start = np.array(other.window[:2])
            its_end = its_start + other.window[2:]
            if (its_start <= end).all() and (start <= its_end).all():
                axis = np.argmax((its_end == start) | (its_start == end))
                (trim_start if its_end[axis] == start[axis] else trim_end)[axis] = gap
    return block.cut(Window(*(start + trim_start).tolist(), *(end - trim_end - start - trim_start).tolist()))

"""Chooses which pairs a run learns from, with or without their labels, and which it is scored on.

Where whole scenes are too few to hold any out, they are split by spatial blocks.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from etils import epy

from cdjax.data.checks.summary import HELD_OUT, DataSummary
from cdjax.data.checks.survey import headers, survey, whole_scenes
from cdjax.data.discovery import catalogue
from cdjax.data.discovery.layout import ALL, SPLITS, Layout
from cdjax.data.settings import DataSettings, SourceSettings
from cdjax.imagery import CHANGED, IGNORED, Pair, Window
from cdjax.runtime import Finding, UserError, name_some, or_raise, require, warning

_FEWEST_TO_HOLD_OUT_WHOLE = 5
_LARGEST_WHOLE, PIECE = 1024, 512
_BLOCKS = 36
_PREFERRED_SIDE, _SMALLEST_SIDE = 96, 24
_WIDEST_GAP = 32

Repeats = dict[tuple[str, str], str]
"""Maps a pair's split and name to the held-out pair that it repeats."""


class Splits(NamedTuple):
    labeled: list[Pair]
    unlabeled: list[Pair]
    """Nothing opens the labels of these."""
    val: list[Pair]
    test: list[Pair]


def choose_splits(layout: Layout, settings: SourceSettings, tile_size: int | None, seed: int) -> Splits:
    """Returns the splits of `hold_out`, cut into tiles."""
    splits = hold_out(layout, settings, seed)
    if layout.is_prepared:
        return splits
    return Splits(*(cut_tiles(pairs, tile_size) for pairs in splits))


def hold_out(layout: Layout, settings: SourceSettings, seed: int) -> Splits:
    """Returns the splits on disk, with a missing val or test drawn by seed from the labelled pairs."""
    on_disk = {split: layout.splits.get(split, []) for split in SPLITS}
    held_out = {split: [pair for pair in on_disk[split] if pair.labeled] for split in ("val", "test")}
    if trains_on_val := isinstance(settings, DataSettings) and settings.train_on_val:
        on_disk["train"], held_out["val"] = on_disk["train"] + held_out["val"], []
    scored = {pair for pairs in held_out.values() for pair in pairs}
    train = [pair for split in ("train", ALL, "unlabeled") for pair in on_disk[split] if pair not in scored]
    unlabeled, labeled = epy.splitby(train, lambda pair: pair.labeled)
    if layout.answers and not labeled:
        return Splits([], unlabeled, **held_out)
    remedy = (
        "Answer questions with `cdjax label`, put masks in a folder named label, under the names of their "
        "images, or set data.label. In a GeoPackage of `cdjax suggest`, tick `done` for finished tiles."
    )
    if unused := [str(each) for each in layout.warnings if each.code in ("unread", "no_role", "no_partner")]:
        remedy = f"{' '.join(unused)} Or answer questions with `cdjax label`."
    require(labeled, f"{layout.root} has no labelled pair to train on. {remedy}")

    entry = catalogue.find(layout.root)
    shares = entry.shares if entry else catalogue.DEFAULT_SHARES
    missing = {split: share for split, share in shares.items() if not held_out[split]}
    if trains_on_val:
        missing.pop("val")
    if missing and len(labeled) < _FEWEST_TO_HOLD_OUT_WHOLE:
        blocks = _split_by_blocks(labeled, missing, settings, seed)
        return Splits(blocks.pop("train"), unlabeled, **held_out | blocks)
    remaining = shuffled(labeled, seed)
    for split, share in missing.items():
        count = max(round(share * len(labeled)), 1)
        held_out[split], remaining = remaining[:count], remaining[count:]
    kept = set(remaining)
    return Splits([pair for pair in labeled if pair in kept], unlabeled, **held_out)


def hide_labels(splits: Splits, layout: Layout, fraction: float, seed: int) -> Splits:
    """Keeps a share of the labels: a published list, or a draw in which smaller shares lie within larger."""
    name = f"{round(100 * fraction, 6):g}_train"
    if read_list := layout.subsets.get(f"{name}_supervised"):
        listed, others = set(read_list()), set(layout.subsets.get(f"{name}_unsupervised", list)())
        for pair in splits.unlabeled:
            require(pair.scene not in listed, f"{pair.scene} is listed as labelled and has no label. Add it.")
        labeled = [pair for pair in splits.labeled if pair.scene in listed]
        require(labeled, f"The labelled list in {layout.root} names no training pair. Mend or remove it.")
        candidates = [pair for pair in splits.labeled if not others or pair.scene in others]
    else:
        candidates = splits.labeled
        labeled = shuffled(candidates, seed)[: max(round(fraction * len(candidates)), 1)]
    kept = set(labeled)
    hidden = [pair.without_label() for pair in candidates if pair not in kept]
    return splits._replace(labeled=labeled, unlabeled=hidden + splits.unlabeled)


def cut_tiles(pairs: Sequence[Pair], tile_size: int | None) -> list[Pair]:
    """Cuts pairs into tiles. Without a size, it cuts only those that are too large to read for one crop."""
    tiles: list[Pair] = []
    for header, pair in zip(headers(pairs), pairs, strict=True):
        if isinstance(header, UserError):  # The survey of all the pairs reports it.
            tiles.append(pair)
            continue
        whole = pair.window or Window(0, 0, header.height, header.width)
        if max(whole.height, whole.width) <= (tile_size or _LARGEST_WHOLE):
            tiles.append(pair)
        else:
            tiles += map(pair.cut, whole.tiles(tile_size or PIECE, merge_remainder=not tile_size))
    return tiles


def shuffled(pairs: list[Pair], seed: int) -> list[Pair]:
    # RandomState, because NumPy promises that its stream never changes.
    return [pairs[index] for index in np.random.RandomState(seed).permutation(len(pairs))]


def _split_by_blocks(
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
        quiet, changed = _by_change(blocks, settings)
        if len(changed) > len(shares):
            break
        side = side // 2 if len(blocks) < 100 * _BLOCKS else 0
    else:
        cause = f"The change in {scenes[0].name} lies in too few places to share among train, val and test."
        raise UserError(f"{cause} Label some change elsewhere too.")

    splits: dict[str, list[Pair]] = {}
    all_changed, all_quiet = len(changed), len(quiet)
    for split, share in shares.items():
        of_changed, of_quiet = max(round(share * all_changed), 1), round(share * all_quiet)
        splits[split] = changed[:of_changed] + quiet[:of_quiet]
        changed, quiet = changed[of_changed:], quiet[of_quiet:]
    held_out = {block for split in splits.values() for block in split}
    gap = min(side // 12, _WIDEST_GAP)
    return {"train": [_keep_away(each, held_out, gap) for each in blocks if each not in held_out], **splits}


def _by_change(blocks: list[Pair], settings: SourceSettings) -> tuple[list[Pair], list[Pair]]:
    """Returns the blocks with labels but no change, and those with change."""
    histograms = [Counter(or_raise(facts).values) for facts in survey(blocks)]
    encoding = settings.encoding(sum(histograms, Counter()))
    totals = dict(zip(blocks, map(encoding.totals, histograms), strict=True))
    labeled = [block for block in blocks if totals[block].total() > totals[block][IGNORED]]
    return epy.splitby(labeled, lambda block: totals[block][CHANGED] > 0)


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


def without_repeats(splits: Splits, summary: DataSummary) -> tuple[Splits, list[Pair], list[Finding]]:
    """Keeps the images of val and test out of training, and those of test out of val, by their content.

    Returns the splits without their repeats, the pairs that were left out, and a warning on those.
    """
    repeats = _by_content(splits, summary.digests) | _in_copies_of_scenes(splits)
    if not repeats:
        return splits, [], []
    examples = name_some([f"{name} = {other}" for (_, name), other in repeats.items()], 3)
    cause = f"{len(repeats):,} pairs repeat an image of val or test"
    if summary.settings.read_options().accepts("repeats"):
        return splits, [], [warning("repeats", f"{cause}, which flatters the scores: {examples}.")]
    remedy, kept, left_out = "To keep them, set data.accept=repeats.", {}, []
    for split, pairs in splits._asdict().items():
        kept[split] = [pair for pair in pairs if (split, pair.name) not in repeats]
        left_out += [pair for pair in pairs if (split, pair.name) in repeats]
        if any(pair.labeled for pair in pairs) and not any(pair.labeled for pair in kept[split]):
            whole = "val" if split == "val" else "training"
            raise UserError(
                f"Every labelled pair of {whole} repeats an image that is held out: {examples}. "
                f"Remove the copies, so that each split has its own ground. {remedy}",
                "repeats",
            )
    return Splits(**kept), left_out, [warning("repeats", f"{cause}, and are left out: {examples}.", remedy)]


def _by_content(splits: Splits, digests: Mapping[Pair, list[str]]) -> Repeats:
    """Finds the pairs that share an image with one of test or val."""
    held_out: dict[str, str] = {}
    found = {}
    for split in ("test", "val", "labeled", "unlabeled"):
        for pair in (pairs := getattr(splits, split)):
            if others := [held_out[each] for each in digests.get(pair, ()) if each in held_out]:
                found[split, pair.name] = others[0]
        if split in HELD_OUT:
            held_out |= {each: pair.name for pair in pairs for each in digests.get(pair, ())}
    return found


def _in_copies_of_scenes(splits: Splits) -> Repeats:
    """Finds held-out ground in the copies of a scene, which may be cut into other tiles than the scene is."""
    held_out = [(pair, pair.window) for pair in (*splits.val, *splits.test) if pair.window]
    scenes = whole_scenes((*splits.labeled, *splits.unlabeled))
    if not (divided := {pair.scene for pair, _ in held_out} & scenes.keys()):
        return {}
    measured = zip(scenes, headers(list(scenes.values())), strict=True)
    sizes = {name: header[:2] for name, header in measured if not isinstance(header, UserError)}
    # Only scenes of the same size can be copies, so the others are not read.
    counts, wanted = Counter(sizes.values()), {sizes.get(name) for name in divided}
    alike = [name for name, size in sizes.items() if counts[size] > 1 and size in wanted]
    digests = {
        name: {date.digest for date in facts.dates} - {None}
        for name, facts in zip(alike, survey([scenes[name] for name in alike]), strict=True)
        if not isinstance(facts, UserError)
    }
    return {
        (split, pair.name): other.name
        for split in ("labeled", "unlabeled")
        for pair in getattr(splits, split)
        if pair.scene in digests
        for other, window in held_out
        if digests[pair.scene] & digests.get(other.scene, set())
        and window.overlaps(pair.window or Window(0, 0, *sizes[pair.scene]))
    }

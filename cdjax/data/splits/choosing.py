"""Chooses which pairs a run learns from, with or without their labels, and which it is scored on."""

from collections.abc import Sequence
from typing import NamedTuple

from etils import epy

from cdjax.data.checks.survey import headers
from cdjax.data.discovery import catalogue
from cdjax.data.discovery.layout import ALL, SPLITS, Layout
from cdjax.data.settings import SourceSettings
from cdjax.data.splits.blocks import shuffled, split_by_blocks
from cdjax.imagery.pairs import Pair, Window
from cdjax.runtime.errors import UserError, require

_FEWEST_TO_HOLD_OUT_WHOLE = 5
_LARGEST_WHOLE, _PIECE = 1024, 512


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

    shares = catalogue.held_out_shares(layout.root)
    missing = {split: share for split, share in shares.items() if not held_out[split]}
    if missing and len(labeled) < _FEWEST_TO_HOLD_OUT_WHOLE:
        blocks = split_by_blocks(labeled, missing, settings, seed)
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
            tiles += map(pair.cut, whole.tiles(tile_size or _PIECE, merge_remainder=not tile_size))
    return tiles

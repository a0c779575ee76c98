"""Opens a run's data: finds its pairs, splits them and checks them."""

import dataclasses
import hashlib
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from cdjax.data import answers
from cdjax.data.checks.summary import DataSummary, examine
from cdjax.data.discovery.layout import Layout
from cdjax.data.prepared.records import RecordPair
from cdjax.data.roots import open_layout
from cdjax.data.settings import DataSettings, SourceSettings
from cdjax.data.splits.choosing import PIECE, Splits, choose_splits, hide_labels, without_repeats
from cdjax.imagery import CHANGED, IGNORED, UNCHANGED, Bands, Encoding, Label, Pair, Pixels, Window
from cdjax.runtime import progress, require
from cdjax.runtime.buckets.bucket import is_remote

_DOUBTFUL = 0.5
"""A probe's pixels are not learnt where its logits lie this near to 0."""


class CellMap(NamedTuple):
    """A cell map is what the probe of `cdjax label` gives for one tile."""

    logits: Float[np.ndarray, "h w"]
    """A logit is positive where change is mapped."""
    classes: UInt8[np.ndarray, "h w"]
    """Each cell has the number of its likeliest class, or 1 for binary change."""

    def label(self, height: int, width: int, margin: float = 0) -> Label:
        """Enlarges the map to a label, in which pixels with a logit within `margin` of 0 are ignored."""
        logits = cv2.resize(self.logits, (width, height), interpolation=cv2.INTER_LINEAR)
        classes = cv2.resize(self.classes, (width, height), interpolation=cv2.INTER_NEAREST_EXACT)
        return np.where(np.abs(logits) < margin, np.uint8(IGNORED), classes * (logits > 0))


@dataclasses.dataclass(frozen=True)
class Dataset:
    """A dataset holds a run's checked pairs, and reads them in the run's bands and classes."""

    splits: Splits
    sizes: dict[str, tuple[int, int]]
    """Maps a pair's name to its height and width."""
    bands: Bands
    encoding: Encoding
    partly_labeled: list[Pair]
    """These labelled pairs have unlabelled ground too."""
    label_values: dict[str, dict[str, int]] = dataclasses.field(default_factory=dict)
    """Counts how often each value occurs in each split's labels."""
    by_class: dict[int, dict[Pair, int]] = dataclasses.field(default_factory=dict)
    """Counts each class's pixels in each labelled training pair."""
    probed: dict[Pair, CellMap] = dataclasses.field(default_factory=dict)
    """These tiles are labelled by a probe that was fitted to the user's answers. They are in no split."""
    left_out: list[Pair] = dataclasses.field(default_factory=list)
    """These pairs repeat an image of val or test, so nothing may be learnt from them."""

    @property
    def is_remote(self) -> bool:
        """Tells whether pairs are read from a bucket, one request at a time."""
        pairs = (*self.splits.labeled, *self.splits.unlabeled)
        return any(isinstance(pair, RecordPair) and is_remote(pair.root) for pair in pairs)

    def read(self, pair: Pair) -> Pixels:
        raw = pair.read()
        before, after = (self.bands.select(image, raw.valid) for image in (raw.before, raw.after))
        label = self.encoding.label(raw)
        if pair in self.probed:
            label = np.maximum(label, self.probed[pair].label(label.shape[0], label.shape[1], _DOUBTFUL))
        return Pixels(before, after, label)

    def of_probe(self) -> "Dataset":
        """Returns the dataset with the probed tiles in place of the labelled pairs."""
        by_class: dict[int, dict[Pair, int]] = {}
        for tile, (logits, classes) in self.probed.items():
            for number, count in Counter(classes[logits > _DOUBTFUL].tolist()).items():
                by_class.setdefault(number, {})[tile] = count
        splits = self.splits._replace(labeled=list(self.probed))
        return dataclasses.replace(self, splits=splits, by_class=by_class)

    def in_crops(self, side: int, stride: int) -> "Dataset":
        """Returns the dataset with every square of that side and stride in place of the labelled pairs."""

        def crops(pair: Pair) -> Iterator[Pair]:
            require(not isinstance(pair, RecordPair), "data.crop_stride needs files. Name their folder.")
            top, left, height, width = pair.window or (0, 0, *self.sizes[pair.name])
            rows, columns = (range(0, max(length - side + 1, 1), stride) for length in (height, width))
            for row, column in itertools.product(rows, columns):
                yield pair.cut(Window(top + row, left + column, min(side, height), min(side, width)))

        labeled = [crop for pair in self.splits.labeled for crop in crops(pair)]
        return dataclasses.replace(self, splits=self.splits._replace(labeled=labeled))

    def joined(self, side: int) -> "Dataset":
        """Returns the dataset with the pieces of its large scenes joined, to about that side."""
        whole = {pair: its for pairs in self.splits for pair, its in rejoined(pairs, side).items()}
        splits = Splits(*(list(dict.fromkeys(whole[pair] for pair in pairs)) for pairs in self.splits))
        sizes = self.sizes | {
            its.name: its.window[2:] for pair, its in whole.items() if its.window and its != pair
        }
        by_class = {number: Counter[Pair]() for number in self.by_class}
        for number, counts in self.by_class.items():
            for pair, count in counts.items():
                by_class[number][whole[pair]] += count
        return dataclasses.replace(self, splits=splits, sizes=sizes, by_class=dict(by_class))


def rejoined(pairs: Sequence[Pair], side: int) -> dict[Pair, Pair]:
    """Maps each piece of a scene to the window of about that side which it fills with its neighbours.

    Scenes are cut before the zoom is known, and a network that shrinks them needs more ground than a piece.
    """
    whole, groups = {pair: pair for pair in pairs}, defaultdict[tuple, list[Pair]](list)
    for pair in pairs:
        if pair.window and side > PIECE and not isinstance(pair, RecordPair):
            groups[pair.scene, pair.window.top // side, pair.window.left // side].append(pair)
    for group in groups.values():
        windows = np.array([pair.window for pair in group])
        corner = windows[:, :2].min(0)
        extent = (windows[:, :2] + windows[:, 2:]).max(0) - corner
        if extent.prod() == windows[:, 2:].prod(1).sum():
            whole |= dict.fromkeys(group, group[0].cut(Window(*corner.tolist(), *extent.tolist())))
    return whole


def open_dataset(
    settings: DataSettings, seed: int, with_unlabeled: bool, layout: Layout | None = None
) -> Dataset:
    layout = layout or open_layout(settings)
    source = settings.for_source(layout)
    splits = choose_splits(layout, source, settings.tile_size, settings.seed_of_splits(seed))
    splits = hide_labels(splits, layout, settings.labeled_fraction, seed)
    drops_unlabeled = splits.labeled and not with_unlabeled
    if drops_unlabeled and not layout.answers:  # Answers may lie on a repeat, which must then be found.
        splits = splits._replace(unlabeled=[])
    summary = examine(splits._asdict(), source)
    summary.require_readable()
    kept, left_out, notes = without_repeats(splits, summary)
    progress.say(*notes)
    if drops_unlabeled:
        kept = kept._replace(unlabeled=[])
    dataset = checked(layout, kept, settings, summary if kept == splits else None)
    # With no other pairs, a semi-supervised method still has the labelled ones' images to learn from.
    images = [*dataset.splits.unlabeled, *dataset.partly_labeled] or dataset.splits.labeled
    unlabeled = [pair.without_label() for pair in images] if with_unlabeled else []
    return dataclasses.replace(
        dataset, splits=dataset.splits._replace(unlabeled=unlabeled), left_out=left_out
    )


def checked(
    layout: Layout, splits: Splits, settings: SourceSettings, summary: DataSummary | None = None
) -> Dataset:
    """Reads every file that will be used, so that a fault is found now. Prints what it found."""
    summary = summary or examine(splits._asdict(), settings.for_source(layout))
    summary.require_readable()
    is_drawn = bool(splits.labeled or splits.val or splits.test)
    bands = summary.bands()
    encoding = summary.encoding() if is_drawn else Encoding((("0", UNCHANGED),), settings.named_classes())
    cause = f"None of the {len(splits.labeled)} labelled training pairs has a changed pixel."
    remedy = "Raise data.labeled_fraction, or label some change."
    require(not splits.labeled or encoding.totals(summary.values["labeled"])[CHANGED], f"{cause} {remedy}")

    extents = {name: extent for split in summary.extents.values() for name, extent in split.items()}
    known = {name for name, extent in extents.items() if extent.labeled_pixels}
    labeled, _, val, test = ([pair for pair in pairs if pair.name in known] for pairs in splits)
    remedy = "Label some, or try another seed."
    can_score = test and (val or not splits.val)
    require(can_score or not labeled, f"val or test in {layout.root} has no labelled pixel. {remedy}")
    blank = [pair.without_label() for pair in splits.labeled if pair.name not in known]
    with_data = {name for name, extent in extents.items() if extent.valid_pixels}
    unlabeled = [pair for pair in (*splits.unlabeled, *blank) if pair.name in with_data]
    partly = [pair for pair in labeled if extents[pair.name].labeled_pixels < extents[pair.name].valid_pixels]

    described = f"Images: {bands}. Labels: {encoding if is_drawn else 'answers alone'}."
    progress.say(*layout.warnings, *layout.notes, described, *summary.findings(encoding))
    sizes = {name: (extent.height, extent.width) for name, extent in extents.items()}
    values = {split: dict(summary.values[split]) for split in ("labeled", "val", "test")}
    if layout.answers:
        features = answers.read_features(layout.answers)
        values["answers"] = {hashlib.sha256(ascii(features).encode()).hexdigest()[:16]: len(features)}
    by_class: dict[int, dict[Pair, int]] = {}
    for pair in labeled:
        for number, count in encoding.totals(extents[pair.name].values, by_class=True).items():
            if number not in (UNCHANGED, IGNORED):
                by_class.setdefault(number, {})[pair] = count
    return Dataset(Splits(labeled, unlabeled, val, test), sizes, bands, encoding, partly, values, by_class)

"""The pairs of a run, all checked and ready to be read."""

import dataclasses
import hashlib
from collections import Counter

import numpy as np

from cdjax.data import answers
from cdjax.data.cell_maps import CellMap
from cdjax.data.checks.summary import DataSummary, examine
from cdjax.data.discovery.layout import Layout
from cdjax.data.prepared.records import RecordPair
from cdjax.data.roots import open_layout
from cdjax.data.settings import DataSettings, SourceSettings
from cdjax.data.splits.choosing import Splits, choose_splits, hide_labels
from cdjax.data.splits.repeats import without_repeats
from cdjax.imagery.bands import Bands
from cdjax.imagery.masks import Encoding
from cdjax.imagery.pairs import CHANGED, IGNORED, UNCHANGED, Pair, Pixels
from cdjax.runtime import progress
from cdjax.runtime.buckets.bucket import is_remote
from cdjax.runtime.errors import require

_DOUBTFUL = 0.5
"""A probe's pixels are not learnt where its log-odds lie this near to 0."""


@dataclasses.dataclass(frozen=True)
class Dataset:
    splits: Splits
    sizes: dict[str, tuple[int, int]]
    """Height and width, by the pair's name."""
    bands: Bands
    encoding: Encoding
    partly_labeled: list[Pair]
    """Those of the labelled pairs that have unlabelled ground too."""
    label_values: dict[str, dict[str, int]] = dataclasses.field(default_factory=dict)
    """By split, how often each value occurs in the labels."""
    by_class: dict[int, dict[Pair, int]] = dataclasses.field(default_factory=dict)
    """For each class that training sees, its pixels in each labelled pair."""
    probed: dict[Pair, CellMap] = dataclasses.field(default_factory=dict)
    """Tiles that are labelled by the map of a user's answers. They are in no split."""
    left_out: list[Pair] = dataclasses.field(default_factory=list)
    """The pairs that repeat an image of val or test, from which nothing may be learnt."""

    @property
    def is_remote(self) -> bool:
        """Whether pairs are read from a bucket, one request at a time."""
        return any(
            isinstance(pair, RecordPair) and is_remote(pair.root)
            for pair in (*self.splits.labeled, *self.splits.unlabeled)
        )

    def read(self, pair: Pair) -> Pixels:
        raw = pair.read()
        before, after = (self.bands.select(image, raw.valid) for image in (raw.before, raw.after))
        label = self.encoding.label(raw)
        if pair in self.probed:
            label = np.maximum(label, self.probed[pair].label(label.shape[0], label.shape[1], _DOUBTFUL))
        return Pixels(before, after, label)

    def of_probe(self) -> "Dataset":
        """With the probed tiles in place of the labelled pairs."""
        by_class: dict[int, dict[Pair, int]] = {}
        for tile, (lead, classes) in self.probed.items() if self.encoding.classes else ():
            for number, count in Counter(classes[lead > _DOUBTFUL].tolist()).items():
                by_class.setdefault(number, {})[tile] = count
        splits = self.splits._replace(labeled=list(self.probed))
        return dataclasses.replace(self, splits=splits, by_class=by_class)


def open_dataset(
    settings: DataSettings, seed: int, with_unlabeled: bool, layout: Layout | None = None
) -> Dataset:
    layout = layout or open_layout(settings)
    splits = choose_splits(
        layout, settings.for_source(layout), settings.tile_size, settings.seed_of_splits(seed)
    )
    splits = hide_labels(splits, layout, settings.labeled_fraction, seed)
    if splits.labeled and not with_unlabeled:
        splits = splits._replace(unlabeled=[])
    summary = examine(splits._asdict(), settings.for_source(layout))
    summary.require_readable()
    kept, notes = without_repeats(splits._asdict(), summary)
    left_out = [pair for split, pairs in splits._asdict().items() for pair in set(pairs) - set(kept[split])]
    progress.say(*notes)
    dataset = checked(layout, Splits(**kept), settings, None if left_out else summary)
    # With no other pairs, a semi-supervised method still has the labelled ones' images to learn from.
    splits = dataset.splits
    unlabeled = [
        pair.without_label() for pair in [*splits.unlabeled, *dataset.partly_labeled] or splits.labeled
    ]
    splits = splits._replace(unlabeled=unlabeled if with_unlabeled else [])
    return dataclasses.replace(dataset, splits=splits, left_out=left_out)


def checked(
    layout: Layout, splits: Splits, settings: SourceSettings, summary: DataSummary | None = None
) -> Dataset:
    """Reads every file that will be used, so that a fault is found now. Says what it makes of them."""
    summary = summary or examine(splits._asdict(), settings.for_source(layout))
    summary.require_readable()
    is_drawn = bool(splits.labeled or splits.val or splits.test)
    bands = summary.bands()
    encoding = summary.encoding() if is_drawn else Encoding((("0", UNCHANGED),), settings.named_classes())
    require(
        not splits.labeled or encoding.totals(summary.values["labeled"])[CHANGED],
        f"None of the {len(splits.labeled)} labelled training pairs has a changed pixel. "
        "Raise data.labeled_fraction, or label some change.",
    )

    extents = {name: extent for split in summary.extents.values() for name, extent in split.items()}
    labeled, val, test = (
        [pair for pair in pairs if extents[pair.name].labeled_pixels]
        for pairs in (splits.labeled, splits.val, splits.test)
    )
    require(
        (val and test) or not labeled,
        f"val or test in {layout.root} has no labelled pixel. Label some, or try another seed.",
    )
    blank = [pair.without_label() for pair in splits.labeled if not extents[pair.name].labeled_pixels]
    unlabeled = [
        pair
        for pair in (*splits.unlabeled, *blank)
        if pair.name in extents and extents[pair.name].valid_pixels
    ]
    partly = [pair for pair in labeled if extents[pair.name].labeled_pixels < extents[pair.name].valid_pixels]

    progress.say(
        *layout.warnings,
        *layout.notes,
        f"Images: {bands}. Labels: {encoding if is_drawn else 'answers alone'}.",
    )
    progress.say(*summary.findings(encoding))
    sizes = {name: (extent.height, extent.width) for name, extent in extents.items()}
    values = {split: dict(summary.values[split]) for split in ("labeled", "val", "test")}
    if layout.answers:
        features = answers.read_features(layout.answers)
        values["answers"] = {hashlib.sha256(ascii(features).encode()).hexdigest()[:16]: len(features)}
    by_class: dict[int, dict[Pair, int]] = {}
    for pair in labeled if encoding.classes else ():
        for number, count in encoding.totals(extents[pair.name].values, by_class=True).items():
            if number not in (UNCHANGED, IGNORED):
                by_class.setdefault(number, {})[pair] = count
    return Dataset(Splits(labeled, unlabeled, val, test), sizes, bands, encoding, partly, values, by_class)

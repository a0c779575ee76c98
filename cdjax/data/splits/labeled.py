"""The labelled pairs of one split, checked and ready to be scored."""

import dataclasses
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from cdjax.data.arrays import Arrays
from cdjax.data.checks.summary import DataSummary, examine
from cdjax.data.discovery import named, words
from cdjax.data.discovery.layout import ALL, Layout
from cdjax.data.roots import open_layout
from cdjax.data.settings import DataSettings, SourceSettings
from cdjax.data.splits.choosing import choose_splits, cut_tiles
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.labels import LabelOptions
from cdjax.imagery.masks import Encoding, infer_encoding
from cdjax.imagery.pairs import CHANGED, UNCHANGED, Pair, Raw
from cdjax.runtime import progress
from cdjax.runtime.errors import UserError, require
from cdjax.runtime.findings import Finding


class LabeledSplit(NamedTuple):
    name: str
    pairs: list[Pair]
    encoding: Encoding


class _LabelAlone(FilePair):
    """Its label stands in for both dates."""

    def read(self) -> Raw:
        return super().read()._replace(valid=None, notes=())

    def scene_notes(self) -> list[Finding]:
        return []


def open_split(
    settings: DataSettings, split: str | None, seed: int | None = None, arrays: Arrays | None = None
) -> LabeledSplit:
    """By default test, or every pair where there is none. With a run's seed, the splits of that run."""
    layout = open_layout(settings, arrays)
    source = settings.for_source(layout)
    if seed is None:
        splits = _on_disk(layout)
    else:
        train, _, val, test = choose_splits(layout, source, settings.tile_size, settings.seed_of_splits(seed))
        splits = {"train": train, "val": val, "test": test, ALL: [*train, *val, *test]}
        splits = {name: pairs for name, pairs in splits.items() if pairs}
    require(splits, f"{layout.root} has no labelled pair. Put masks in a folder named label.")
    split = split or ("test" if "test" in splits else ALL)
    require(
        split in splits, f"{layout.root} has no labelled {split} split. Choose from: {', '.join(splits)}."
    )
    pairs = splits[split] if layout.is_prepared else cut_tiles(splits[split], settings.tile_size)
    return _checked(split, pairs, source)


def open_labels(settings: SourceSettings) -> LabeledSplit:
    """A folder that holds labels and no images."""
    folder = Path(settings.root).expanduser()
    paths = {each.name: each.entry.path for each in named.members(folder, words.LABEL)}
    pairs = [
        _LabelAlone(
            scene=name,
            labeled=True,
            before=path,
            after=path,
            label=path,
            label_options=LabelOptions(classes=settings.named_classes()),
        )
        for name, path in paths.items()
    ]
    return _checked(ALL, cut_tiles(pairs, None), settings)


def predicted_masks(split: LabeledSplit, folder: Path) -> LabeledSplit:
    """The same pairs with the masks of that folder in place of their labels."""
    files = [pair for pair in split.pairs if isinstance(pair, FilePair)]
    require(files, "Prepared data has no files to lay masks on. Name the folder that it was made from.")
    found, classes = named.namesakes(files, folder), split.encoding.classes
    pairs: list[Pair] = [
        dataclasses.replace(
            pair,
            label=found[pair.scene],
            unchanged=None,
            inspected=None,
            label_options=LabelOptions(labels_on="before", classes=classes),
        )
        for pair in files
    ]
    values = _examined(split.name, pairs, SourceSettings(str(folder))).values[split.name]
    if classes:
        source = SourceSettings(str(folder), **classes.keys())  # type: ignore[arg-type]
        return LabeledSplit(split.name, pairs, source.encoding(values + Counter([str(classes.codes[0])])))
    if len(values) < 2:  # A tool may well find nothing, or everything.
        return LabeledSplit(split.name, pairs, Encoding((("0", UNCHANGED), ("1", CHANGED))))
    try:
        return LabeledSplit(split.name, pairs, infer_encoding(values, [], []))
    except UserError:
        raise UserError(
            f"The masks in {folder} have more than two classes. Save them as 0 and 255."
        ) from None


def _on_disk(layout: Layout) -> dict[str, list[Pair]]:
    splits = {name: [pair for pair in pairs if pair.labeled] for name, pairs in layout.splits.items()}
    splits[ALL] = list(dict.fromkeys(pair for pairs in splits.values() for pair in pairs))
    return {name: pairs for name, pairs in splits.items() if pairs}


def _examined(name: str, pairs: list[Pair], settings: SourceSettings) -> DataSummary:
    summary = examine({name: pairs}, settings)
    summary.require_readable()
    return summary


def _checked(name: str, pairs: list[Pair], settings: SourceSettings) -> LabeledSplit:
    summary = _examined(name, pairs, settings)
    # Ground without any change is a fair test of false alarms.
    is_blank = (
        summary.values[name].keys() == {"0"}
        and not settings.change_values
        and "0" not in settings.named_values()[1]
    )
    encoding = Encoding((("0", UNCHANGED),), settings.named_classes()) if is_blank else summary.encoding()
    progress.say(*summary.findings(encoding))
    progress.say(f"Scoring {len({pair.scene for pair in pairs}):,} pairs of '{name}'. Labels: {encoding}.")
    return LabeledSplit(
        name, [pair for pair in pairs if summary.extents[name][pair.name].labeled_pixels], encoding
    )

"""Opens and checks the labelled pairs of one split, so that they can be scored."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cdjax.data.arrays import Arrays
from cdjax.data.checks.summary import examine
from cdjax.data.discovery import matching, words
from cdjax.data.discovery.layout import ALL
from cdjax.data.roots import open_layout
from cdjax.data.settings import DataSettings, SourceSettings
from cdjax.data.splits.choosing import choose_splits, cut_tiles
from cdjax.imagery import CHANGED, UNCHANGED, Encoding, FilePair, LabelOptions, Pair, Raw, infer_encoding
from cdjax.runtime import Finding, UserError, progress, require, user_path


class LabeledSplit(NamedTuple):
    name: str
    pairs: list[Pair]
    encoding: Encoding


class _LabelAlone(FilePair):
    """This pair has no images, and its label stands in for both dates."""

    def read(self) -> Raw:
        return super().read()._replace(valid=None, notes=())

    def scene_notes(self) -> list[Finding]:
        return []


def open_split(
    settings: DataSettings, split: str | None, seed: int | None = None, arrays: Arrays | None = None
) -> LabeledSplit:
    """Opens a split: by default test, or else all pairs. With a seed, splits are drawn as in training."""
    layout = open_layout(settings, arrays)
    source = settings.for_source(layout)
    if seed is None:
        splits = {name: [pair for pair in pairs if pair.labeled] for name, pairs in layout.splits.items()}
        splits[ALL] = list(dict.fromkeys(pair for pairs in splits.values() for pair in pairs))
    else:
        train, _, val, test = choose_splits(layout, source, settings.tile_size, settings.seed_of_splits(seed))
        splits = {"train": train, "val": val, "test": test, ALL: [*train, *val, *test]}
    splits = {name: pairs for name, pairs in splits.items() if pairs}
    require(splits, f"{layout.root} has no labelled pair. Put masks in a folder named label.")
    split = split or ("test" if "test" in splits else ALL)
    remedy = f"Choose from: {', '.join(splits)}."
    require(split in splits, f"{layout.root} has no labelled {split} split. {remedy}")
    pairs = splits[split] if layout.is_prepared else cut_tiles(splits[split], settings.tile_size)
    return _checked(split, pairs, source)


def open_labels(settings: SourceSettings) -> LabeledSplit:
    """Opens a folder that holds labels and no images."""
    folder = user_path(settings.root)
    paths = {each.name: each.entry.path for each in matching.members(folder, words.LABEL)}
    options = LabelOptions(classes=settings.named_classes())
    pairs = [
        _LabelAlone(scene=name, labeled=True, before=path, after=path, label=path, label_options=options)
        for name, path in paths.items()
    ]
    return _checked(ALL, cut_tiles(pairs, None), settings)


def predicted_masks(split: LabeledSplit, folder: Path) -> LabeledSplit:
    """Returns the same pairs with the masks of that folder in place of their labels."""
    files = [pair for pair in split.pairs if isinstance(pair, FilePair)]
    require(files, "Prepared data has no files to lay masks on. Name the folder that it was made from.")
    masks, classes = matching.namesakes(files, folder), split.encoding.classes
    unmoved = LabelOptions(labels_on="before", classes=classes)
    pairs: list[Pair] = [
        replace(each, label=masks[each.scene], unchanged=None, inspected=None, label_options=unmoved)
        for each in files
    ]
    summary = examine({split.name: pairs}, SourceSettings(str(folder)))
    summary.require_readable()
    values = summary.values[split.name]
    if classes:
        source = SourceSettings(str(folder), **classes.keys())  # type: ignore[arg-type]
        return LabeledSplit(split.name, pairs, source.encoding(values + Counter([str(classes.codes[0])])))
    if len(values) < 2:  # A tool may well find nothing, or everything.
        return LabeledSplit(split.name, pairs, Encoding((("0", UNCHANGED), ("1", CHANGED))))
    try:
        return LabeledSplit(split.name, pairs, infer_encoding(values, [], []))
    except UserError:
        cause = f"The masks in {folder} have more than two classes."
        raise UserError(f"{cause} Save them as 0 and 255.") from None


def _checked(name: str, pairs: list[Pair], settings: SourceSettings) -> LabeledSplit:
    summary = examine({name: pairs}, settings)
    summary.require_readable()
    # Ground without any change is a fair test of false alarms.
    is_zero_named = settings.change_values or "0" in settings.named_values()[1]
    is_blank = summary.values[name].keys() == {"0"} and not is_zero_named
    encoding = Encoding((("0", UNCHANGED),), settings.named_classes()) if is_blank else summary.encoding()
    progress.say(*summary.findings(encoding))
    progress.say(f"Scoring {len({pair.scene for pair in pairs}):,} pairs of '{name}'. Labels: {encoding}.")
    known = [pair for pair in pairs if summary.extents[name][pair.name].labeled_pixels]
    return LabeledSplit(name, known, encoding)

"""Keeps the images of val and test out of training, and those of test out of val, by their content."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence

from cdjax.data.checks.summary import HELD_OUT, DataSummary
from cdjax.data.checks.survey import headers, survey
from cdjax.imagery.pairs import Pair, Window
from cdjax.runtime.errors import UserError, name_some
from cdjax.runtime.findings import Finding, warning

BySplit = Mapping[str, Sequence[Pair]]


def without_repeats(splits: BySplit, summary: DataSummary) -> tuple[dict[str, list[Pair]], list[Finding]]:
    """Returns the splits that are left, and a line on the rest."""
    repeats = _by_content(splits, summary.digests) | _in_copies_of_scenes(splits)
    kept = {
        split: [pair for pair in pairs if (split, pair.name) not in repeats]
        for split, pairs in splits.items()
    }
    if not repeats:
        return kept, []
    examples = name_some([f"{name} = {other}" for (_, name), other in repeats.items()], 3)
    cause = f"{len(repeats):,} pairs repeat an image of val or test"
    if summary.settings.read_options().accepts("repeats"):
        everything = {split: list(pairs) for split, pairs in splits.items()}
        return everything, [warning("repeats", f"{cause}, which flatters the scores: {examples}.")]
    remedy = "To keep them, set data.accept=repeats."
    for split, pairs in splits.items():
        if any(pair.labeled for pair in pairs) and not any(pair.labeled for pair in kept[split]):
            whole = "val" if split == "val" else "training"
            raise UserError(
                f"Every labelled pair of {whole} repeats an image that is held out: {examples}. "
                f"Remove the copies, so that each split has its own ground. {remedy}",
                "repeats",
            )
    return kept, [warning("repeats", f"{cause}, and are left out: {examples}.", remedy)]


def _by_content(splits: BySplit, digests: Mapping[Pair, list[str]]) -> dict[tuple[str, str], str]:
    """Returns, by split and name, the pairs that share an image with one of test or val, and that one."""
    held_out: dict[str, str] = {}
    found = {}
    for split in sorted(splits, key=lambda split: (split != "test", split != "val")):
        for pair in splits[split]:
            if others := [held_out[each] for each in digests.get(pair, ()) if each in held_out]:
                found[split, pair.name] = others[0]
        if split in HELD_OUT:
            held_out |= {each: pair.name for pair in splits[split] for each in digests.get(pair, ())}
    return found


def _in_copies_of_scenes(splits: BySplit) -> dict[tuple[str, str], str]:
    """Finds the repeats that differ in how they are cut, where only part of a scene is held out."""
    held_out = [pair for split in HELD_OUT for pair in splits.get(split, ()) if pair.window]
    training = [(split, pair) for split, pairs in splits.items() if split not in HELD_OUT for pair in pairs]
    divided = {pair.scene for pair in held_out} & {pair.scene for _, pair in training}
    if not divided:
        return {}
    scenes = {pair.scene: dataclasses.replace(pair, window=None, labeled=False) for _, pair in training}
    sizes = {
        name: each[:2]
        for name, each in zip(scenes, headers([*scenes.values()]), strict=True)
        if isinstance(each, tuple)
    }
    counts, wanted = collections.Counter(sizes.values()), {sizes.get(name) for name in divided}
    alike = [name for name, size in sizes.items() if counts[size] > 1 and size in wanted]
    digests = {
        name: {date.digest for date in facts.dates} - {None}
        for name, facts in zip(alike, survey([scenes[name] for name in alike]), strict=True)
        if isinstance(facts, tuple)
    }
    held_out = [pair for pair in held_out if pair.scene in digests]
    return {
        (split, pair.name): other.name
        for split, pair in training
        for other in (held_out if pair.scene in digests else ())
        if digests[pair.scene] & digests[other.scene]
        and other.window
        and other.window.overlaps(pair.window or Window(0, 0, *sizes[pair.scene]))
    }

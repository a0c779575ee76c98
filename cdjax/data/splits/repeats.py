"""Keeps the images of val and test out of training, and those of test out of val, by their content."""

import collections
from collections.abc import Mapping

from cdjax.data.checks.summary import HELD_OUT, DataSummary
from cdjax.data.checks.survey import headers, survey, whole_scenes
from cdjax.data.splits.choosing import Splits
from cdjax.imagery.pairs import Pair, Window
from cdjax.runtime.errors import Finding, UserError, name_some, warning

Repeats = dict[tuple[str, str], str]
"""Maps a pair's split and name to the held-out pair that it repeats."""


def without_repeats(splits: Splits, summary: DataSummary) -> tuple[Splits, list[Pair], list[Finding]]:
    """Returns the splits without their repeats, the pairs that were left out, and a warning on those."""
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
    counts, wanted = collections.Counter(sizes.values()), {sizes.get(name) for name in divided}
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

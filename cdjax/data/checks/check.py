"""Reports what is in a data folder, and what is wrong with it."""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Iterator
from typing import Any

from cdjax.data import planner
from cdjax.data.checks.summary import HELD_OUT, DataSummary, Extent, examine
from cdjax.data.checks.survey import Facts, survey
from cdjax.data.discovery import catalogue
from cdjax.data.discovery.layout import Layout
from cdjax.data.fingerprint import count_pairs, fingerprint
from cdjax.data.placing import Places
from cdjax.data.roots import open_layout
from cdjax.data.settings import SourceSettings
from cdjax.data.splits.choosing import Splits, hold_out, without_repeats
from cdjax.imagery import CHANGED, UNCHANGED, Encoding, FilePair, Pair, Window
from cdjax.runtime import Finding, UserError, on_command_line


@on_command_line()
def check(settings: SourceSettings) -> dict[str, Any]:
    """Returns the report of `cdjax check --json`. `ok` is false where a problem would stop training."""
    errors: list[Finding] = []

    @contextlib.contextmanager
    def noting_errors() -> Iterator[None]:
        try:
            yield
        except UserError as error:
            errors.append(error.finding)

    layout, bands, encoding, plan = Layout(settings.root, {}), None, None, None
    with noting_errors():
        layout = open_layout(settings)
        if layout.is_prepared:  # Changed pixels are counted as they were drawn, as in a folder.
            layout = open_layout(settings.uncorrected())
        settings = settings.for_source(layout)
    summary = examine(layout.splits, settings)
    errors += summary.errors
    if summary.extents:
        with noting_errors():
            bands = summary.bands()
        if any(pair.labeled for pairs in layout.splits.values() for pair in pairs):
            with noting_errors():
                encoding = summary.encoding()
    repeats: list[Finding] = []
    of_answers: list[Finding] = []
    if not errors:
        with noting_errors():
            held_out = hold_out(layout, settings, seed=0)
            kept, left_out, repeats = without_repeats(held_out, summary)
            if layout.answers:
                Places(layout, settings).for_training(held_out, of_answers, left_out)
            for read_list in layout.subsets.values():
                read_list()
            if encoding and kept.labeled:
                plan = _plan(kept, summary, encoding)

    splits = {split: _count(split, pairs, summary, encoding) for split, pairs in layout.splits.items()}
    others = [*layout.warnings, *repeats, *summary.findings(encoding)]
    found = [*errors, *(each for each in others if not any(each.cause in str(error) for error in errors))]
    entry = catalogue.find(layout.root)
    tiles = {split: each["tiles"] for split, each in splits.items()}
    if tiles and entry and (mismatch := entry.mismatch(tiles)):
        found.insert(len(errors), Finding("not_as_published", mismatch))
    found += [*layout.notes, *of_answers]
    return {
        "ok": not errors,
        "splits": splits,
        "bands": bands
        and {
            "used": list(bands.numbers),
            "available": bands.available,
            "dtype": bands.dtype,
            "names": list(bands.metadata.names) if bands.metadata else [],
        },
        "encoding": encoding and str(encoding),
        "plan": plan,
        "problems": [f"{each.severity}: {each}" for each in found if each.severity != "note"],
        "notes": [str(each) for each in found if each.severity == "note"],
        "findings": [each.record() for each in found],
    }


def _plan(splits: Splits, summary: DataSummary, encoding: Encoding) -> dict[str, Any]:
    """Returns what `quick` would plan with all the labels."""
    train, val = (count_pairs(pairs, encoding) for pairs in (splits.labeled, splits.val))
    free = (extents.values() for split, extents in summary.extents.items() if split not in HELD_OUT)
    has_unlabeled = any(each.labeled_pixels < each.valid_pixels for extents in free for each in extents)
    measured = fingerprint(train, val, encoding.classes.names, has_unlabeled)
    keys = planner.plan(measured, planner.QUICK)
    return {"keys": keys, "text": planner.described(measured, keys)}


def _as_drawn(pairs: list[Pair], extents: dict[str, Extent]) -> Counter[str]:
    """Counts the labels' values before any shift or collar is removed unasked, as published counts do."""
    values, corrected = Counter[str](), []
    for pair in pairs:
        if extent := pair.labeled and extents.get(pair.name):
            if isinstance(pair, FilePair) and extent.valid_pixels < extent.height * extent.width:
                corrected.append(dataclasses.replace(pair, options=pair.options.uncorrected()))
            else:
                values.update(extent.values)
    for facts in survey(corrected):
        values.update(facts.values if isinstance(facts, Facts) else {})
    return values


def _count(split: str, pairs: list[Pair], summary: DataSummary, encoding: Encoding | None) -> dict[str, Any]:
    """Returns one split's part of the report."""
    extents = summary.extents[split]
    sizes = Counter((extent.height, extent.width) for extent in extents.values())
    labeled = [extents[pair.name] for pair in pairs if pair.labeled and pair.name in extents]
    totals = encoding.totals(summary.values[split]) if encoding else Counter()
    known = totals[CHANGED] + totals[UNCHANGED]
    drawn = _as_drawn(pairs, extents) if encoding else Counter()
    by_class = encoding.totals(drawn, by_class=True) if encoding else Counter()
    classes = {name: by_class[n] for n, name in enumerate(encoding.classes.names if encoding else (), 1)}
    return {
        "pairs": len(pairs),
        "labeled": sum(pair.labeled for pair in pairs),
        "changed_pixels": encoding.totals(drawn)[CHANGED] if encoding else 0,
        **({"classes": classes} if classes else {}),
        "ignored_pixels": sum(extent.height * extent.width for extent in labeled) - known if encoding else 0,
        "change_share": totals[CHANGED] / known if known else 0.0,
        "tiles": sum(n * len(Window(0, 0, *size).tiles(catalogue.TILE_SIZE)) for size, n in sizes.items()),
        "sizes": {f"{width} x {height}": n for (height, width), n in sizes.most_common(5)},
    }

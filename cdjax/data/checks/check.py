"""What is in a data folder, and what is wrong with it."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

from cdjax.data.checks.findings import Findings, examine
from cdjax.data.discovery import catalogue
from cdjax.data.discovery.layout import Layout
from cdjax.data.roots import open_layout
from cdjax.data.settings import SourceSettings
from cdjax.data.splits.choosing import hold_out
from cdjax.errors import UserError
from cdjax.imagery.masks import Encoding
from cdjax.imagery.pairs import CHANGED, UNCHANGED, Pair, Window

_COMMON_SIZES = 5


def check(settings: SourceSettings) -> dict[str, Any]:
    """The report of `cdjax check --json`. `ok` is false where a problem would stop training."""
    errors: list[str] = []

    @contextlib.contextmanager
    def noting_errors() -> Iterator[None]:
        try:
            yield
        except UserError as error:
            errors.append(str(error))

    layout, bands, encoding = Layout(settings.root, {}), None, None
    with noting_errors():
        layout = open_layout(settings)
    settings = settings.reading(layout.is_prepared)
    findings = examine(layout.splits, settings)
    errors += findings.errors
    if findings.extents:
        with noting_errors():
            bands = findings.bands()
        if any(pair.labeled for pairs in layout.splits.values() for pair in pairs):
            with noting_errors():
                encoding = findings.encoding()
    if not errors:
        with noting_errors():
            hold_out(layout, settings, seed=0)
            for read_list in layout.subsets.values():
                read_list()

    splits = {split: _count(split, pairs, findings, encoding) for split, pairs in layout.splits.items()}
    notes, entry = findings.notes(), catalogue.find(layout.root)
    if (
        splits
        and entry
        and (mismatch := entry.mismatch({split: each["tiles"] for split, each in splits.items()}))
    ):
        notes.append(mismatch)
    warnings = [*layout.warnings, *findings.warnings(encoding)]
    return {
        "ok": not errors,
        "splits": splits,
        "bands": bands
        and {
            "used": list(bands.numbers),
            "available": bands.available,
            "dtype": bands.dtype,
            "names": list(bands.description.names) if bands.description else [],
        },
        "encoding": encoding and str(encoding),
        "problems": [f"error: {error}" for error in errors] + [f"warning: {warning}" for warning in warnings],
        "notes": [*notes, *layout.notes],
    }


def _count(split: str, pairs: list[Pair], findings: Findings, encoding: Encoding | None) -> dict[str, Any]:
    extents = findings.extents[split]
    sizes = Counter((extent.height, extent.width) for extent in extents.values())
    labeled = [extents[pair.name] for pair in pairs if pair.labeled and pair.name in extents]
    totals = encoding.totals(findings.values[split]) if encoding else Counter()
    known = totals[CHANGED] + totals[UNCHANGED]
    return {
        "pairs": len(pairs),
        "labeled": sum(pair.labeled for pair in pairs),
        "changed_pixels": totals[CHANGED],
        "ignored_pixels": sum(extent.height * extent.width for extent in labeled) - known if encoding else 0,
        "change_share": totals[CHANGED] / known if known else 0.0,
        "tiles": sum(
            count * len(Window(0, 0, *size).tiles(catalogue.TILE_SIZE)) for size, count in sizes.items()
        ),
        "sizes": {
            f"{width} x {height}": count for (height, width), count in sizes.most_common(_COMMON_SIZES)
        },
    }

"""Show what is in a data folder, and what is wrong with it."""

import argparse
import json
from typing import Any

from cdjax.cli.commands.flags import add_source_flags, source_settings

_PROBLEMS_SHOWN = 30
_ROW = "{:10}{:>8}{:>10}{:>8}{:>15}{:>15}{:>8}  {}"


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_source_flags(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(flags: argparse.Namespace) -> int:
    from cdjax.data.checks.check import check

    report = check(source_settings(flags))
    print(json.dumps(report, indent=2, ensure_ascii=False) if flags.json else _as_text(report))
    return 0 if report["ok"] else 1


def _as_text(report: dict[str, Any]) -> str:
    lines = []
    if report["splits"]:
        lines.append(
            _ROW.format("split", "pairs", "labelled", "tiles", "changed px", "ignored px", "share", "sizes")
        )
    for name, split in report["splits"].items():
        counts = (
            f"{split[key]:,}" for key in ("pairs", "labeled", "tiles", "changed_pixels", "ignored_pixels")
        )
        lines.append(_ROW.format(name, *counts, f"{split['change_share']:.1%}", ", ".join(split["sizes"])))
    for name, split in report["splits"].items():
        if split.get("classes") and split["labeled"]:
            by_class = ", ".join(f"{key} {count:,}" for key, count in split["classes"].items())
            lines.append(f"Pixels in {name}: {by_class}.")
    if bands := report["bands"]:
        lines.append(f"Bands: {','.join(map(str, bands['used']))} of {bands['available']}, {bands['dtype']}.")
    if report["encoding"]:
        lines.append(f"Labels: {report['encoding']}.")
    problems = report["problems"]
    lines += [*report["notes"], *problems[:_PROBLEMS_SHOWN]]
    if len(problems) > _PROBLEMS_SHOWN:
        lines.append(f"--json lists {len(problems) - _PROBLEMS_SHOWN:,} more problems.")
    if report["plan"]:
        lines.append(f"Plan of quick: {report['plan']['text']}")
    return "\n".join([*lines, "Ready to train."] if report["ok"] else lines)

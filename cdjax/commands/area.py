"""Measure a map's areas by class and zone, and correct them with a sample of points."""

import argparse
import json
from pathlib import Path

from cdjax.errors import require


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", metavar="MAP", type=Path, help="a mask of `predict`, or of any other tool")
    parser.add_argument("--zones", metavar="FILE", help="polygons, such as districts, in any CRS")
    parser.add_argument("--zone-field", metavar="COLUMN", help="holds the zones' names; default: name")
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--sample", metavar="N", type=int, help="draw so many points to be checked")
    either.add_argument("--reference", metavar="FILE", help="points whose column `reference` is filled in")
    parser.add_argument("--seed", type=int, default=0, help="of the sample")
    parser.add_argument(
        "--out", metavar="FILE", type=Path, help="the table: .csv or .json; or the sample: .gpkg or .geojson"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(flags: argparse.Namespace) -> int:
    from cdjax.areas import reporting, tables
    from cdjax.files import replacing, write_json
    from cdjax.outputs.replaceable import require_output
    from cdjax.reports.tables import write_csv

    path, out = flags.map.expanduser(), flags.out and flags.out.expanduser()
    if flags.sample is not None:
        require(out, "--sample needs a file for its points. Add --out=points.gpkg.")
        require(not flags.zones, "One sample serves all zones. Give --zones later, with --reference.")
        reporting.write_sample(path, flags.sample, out, flags.seed)
        done = f"Drew {flags.sample} points into {out}. Fill in their column `reference`."
        print(json.dumps({"points": flags.sample, "file": str(out)}) if flags.json else done)
        return 0

    require(flags.zones or not flags.zone_field, "--zone-field needs --zones. Add that.")
    if out:
        require(out.suffix.lower() in (".csv", ".json"), f"End {out} in .csv or .json, for the table.")
        require_output(out, [path, *(Path(each) for each in (flags.zones, flags.reference) if each)])
    report = reporting.measure(path, flags.zones, flags.zone_field, flags.reference)
    if out and out.suffix.lower() == ".json":
        write_json(out, report)
    elif out:
        with replacing(out) as scratch:
            write_csv(scratch, tables.rows(report))
    if flags.json:
        print(json.dumps(report, indent=2, ensure_ascii=False))
    else:
        tables.show(report)
    return 0

"""Measure a map's areas by class and zone, correct them with a sample of points, and write a report."""

import argparse
import json
from pathlib import Path

from cdjax.cli.commands.flags import add_overwrite_flag, add_value_flags
from cdjax.runtime import require


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", metavar="MAP", type=Path, help="a mask or polygons, or a map of `when`")
    parser.add_argument("--zones", metavar="FILE", help="polygons, such as districts, in any CRS")
    parser.add_argument("--zone-field", metavar="COLUMN", help="the zones' names; default: name")
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--sample", metavar="N", type=int, help="draw N points to be checked")
    either.add_argument("--reference", metavar="FILE", help="points whose column `reference` is filled in")
    parser.add_argument("--extend", metavar="FILE", help="add the points of --sample to this earlier sample")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the sample")
    kinds = "a report (.html), a table (.csv, .json), the zones (.gpkg), or the sample (.gpkg, .geojson)"
    parser.add_argument("--out", metavar="FILE", type=Path, help=kinds)
    for date in ("before", "after"):
        parser.add_argument(f"--{date}", metavar="IMAGE", help="for the report; default: the map's own")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_overwrite_flag(parser)
    add_value_flags(parser)


def run(flags: argparse.Namespace) -> None:
    from cdjax.evaluation.areas import outputs, reporting, sampling
    from cdjax.evaluation.areas.maps import ChangeMap, Stated
    from cdjax.evaluation.reports.pages import write_csv
    from cdjax.imagery.readers.polygons import only_layer
    from cdjax.imagery.writers.seals import require_output, sealing
    from cdjax.runtime.files import write_json, write_utf8

    path, out = flags.map, flags.out
    stated = Stated(flags.change_values, flags.ignore_values)
    if (size := flags.sample) is not None:
        remedy = "Give --out=points.gpkg, or --extend."
        require(bool(out) != bool(flags.extend), f"--sample needs one file for its points. {remedy}")
        require(not flags.zones, "One sample serves all zones. Give --zones later, with --reference.")
        remedy = f"Give up to {sampling.MOST_POINTS:,} points, such as 300."
        require(0 < size <= sampling.MOST_POINTS, f"--sample is {size}. {remedy}")
        require(flags.seed >= 0, f"--seed is {flags.seed}. Give 0 or more.")
        if out:
            require_output(out, [path], overwrite=flags.overwrite)
            reporting.write_sample(ChangeMap(path, stated), size, out, flags.seed, flags.overwrite)
        else:
            reporting.extend_sample(ChangeMap(path, stated), size, flags.extend, flags.seed)
        done = f"Drew {size} points into {out or flags.extend}. Fill in their column `reference`."
        print(json.dumps({"points": size, "file": str(out or flags.extend)}) if flags.json else done)
        return

    require(not flags.extend, "--extend needs the number of points to add. Give --sample=N too.")
    require(flags.zones or not flags.zone_field, "--zone-field needs --zones. Add that.")
    suffix = out and out.suffix.lower()
    require(bool(flags.before) == bool(flags.after), "Give both --before and --after, or neither.")
    if out:
        require(suffix in (".html", ".csv", ".json", ".gpkg"), f"End {out} in .html, .csv, .json or .gpkg.")
        require(flags.zones or suffix != ".gpkg", f"{out} would hold the zones. Add --zones, or --sample.")
        layers = {"--zones": flags.zones, "--reference": flags.reference}
        inputs = [path, *(only_layer(file, flag).path for flag, file in layers.items() if file)]
        require_output(out, inputs, overwrite=flags.overwrite)
    measured = reporting.measure(path, flags.zones, flags.zone_field, flags.reference, stated)
    if out:
        roles = [role for role in ("before", "after", "zones", "reference") if getattr(flags, role)]
        given = {role: Path(getattr(flags, role)) for role in roles}
        with sealing(flags.overwrite) as stage:
            if suffix == ".html":
                write_utf8(stage(out), outputs.html_report(measured, given))
            elif suffix == ".gpkg":
                outputs.write_zones(stage(out), measured.figures, measured.zones)
            elif suffix == ".json":
                write_json(stage(out), measured.figures)
            else:
                write_csv(stage(out), outputs.rows(measured.figures))
    if flags.json:
        print(json.dumps(measured.figures, indent=2, ensure_ascii=False))
    else:
        outputs.show(measured.figures)

"""Map the change between two images of any size, or between two folders of them."""

import argparse
from pathlib import Path

from cdjax.cli.commands import flags as shared
from cdjax.runtime import require


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [MODEL ...] BEFORE AFTER --out FILE [options]"
    models = "a model folder or a workdir, here or on gs://; several are averaged"
    parser.add_argument("models", metavar="MODEL", nargs="+", help=models)
    parser.add_argument("before", metavar="BEFORE", type=Path, help="the earlier image, or a folder of them")
    # With nargs="*" for the models, argparse would not take a flag between them and the dates.
    parser.add_argument("after", metavar="AFTER", type=Path, help="the later one").required = False
    without = parser.add_argument_group("without a model").add_mutually_exclusive_group()
    without.add_argument("--method", choices=("probe", "cva", "irmad"), help="default: probe")
    without.add_argument("--answers", metavar="DIR", help="map by the answers that `label` saved there")
    shared.add_size_flag(parser)
    parser.set_defaults(overrides={})
    add = parser.add_argument_group("outputs (folders, if the inputs are)").add_argument
    add("--out", metavar="FILE", type=Path, required=True, help="the mask: .tif or .png")
    add("--probability", metavar="FILE", type=Path, help="P(change): .tif")
    add("--polygons", metavar="FILE", type=Path, help="the objects: .gpkg or .geojson")
    add("--preview", metavar="FILE", type=Path, help="before, after and change: .jpg or .png")
    shared.add_overwrite_flag(parser)
    shared.add_model_flags(parser)
    add, area = parser.add_argument, "drop smaller objects (pixels, without a CRS)"
    add("--min-area", metavar="M2", type=float, default=0, help=area)
    box = "map only this, in BEFORE's CRS"
    add("--bbox", metavar="XMIN,YMIN,XMAX,YMAX", type=shared.numbers(float), help=box)
    add("--aoi", metavar="FILE", help="map only within these polygons, in any CRS")
    add("--tile-size", metavar="PIXELS", type=int, help="default: the model's")
    add("--overlap", metavar="PIXELS", type=int, help="default: an eighth of a tile")
    add = parser.add_argument_group("objects").add_argument
    add("--split", action="store_true", help="separate objects that touch")
    add("--simplify", metavar="METRES", type=float, default=0, help="drop smaller details of polygons")
    add("--regularize", action="store_true", help="give buildings right angles")
    add = parser.add_argument_group("how the dates are read").add_argument
    shift = "move AFTER onto BEFORE by any shift that is found, or by none; default: by a clear one"
    add("--align", action=argparse.BooleanOptionalAction, help=shift)
    size = "map at the model's pixel size, or resample nothing; default: resample onto BEFORE's grid"
    add("--resample", action=argparse.BooleanOptionalAction, help=size)
    add("--keep-collars", action="store_true", help="also map a collar of one value")
    add("--accept", metavar="DOUBTS", default="", help="go on despite what a refusal names")
    add("--nodata", metavar="VALUE", type=float, help="marks pixels without data")
    add("--keep-clouds", action="store_true", help="also map what a product marks as cloud")
    for date in ("before", "after"):
        add(f"--{date}-scale", metavar="FACTOR", type=float, help=f"multiply {date.upper()} alone")
        add(f"--{date}-offset", metavar="VALUE", type=float, default=0, help=f"add to {date.upper()} alone")
    shared.add_worker_flags(parser, "many scenes (these resume, and go on past a pair that fails)")


def run(flags: argparse.Namespace) -> None:
    from cdjax.api import load, questions, unsupervised
    from cdjax.inference.detector import Options

    if flags.after is None:
        flags.models, flags.before, flags.after = [], Path(*flags.models), flags.before
    is_clear = not flags.models or flags.method is flags.answers is flags.size is None
    require(is_clear, "--method, --answers and --size map without a model. Leave it out.")
    require(flags.answers or not flags.overrides, "--config.KEY says how to read --answers. Leave it out.")
    of_objects = ("threshold", "min_area", "bbox", "simplify", "regularize", "split")
    options = {name: getattr(flags, name) for name in (*Options.__annotations__, *of_objects)}
    outputs = ("out", "probability", "polygons", "preview")
    wanted = {name: path for name in outputs if (path := getattr(flags, name))}
    failures: dict[str, str] = {}
    if not (workers := shared.workers_of(flags)):
        if flags.models:
            detector = load(*flags.models)
        elif flags.answers:
            session = questions(flags.answers, size=flags.size, overrides=flags.overrides)
            require(len(session), f"{flags.answers} holds no answers. Give some with `cdjax label`.")
            detector = session.detector()
        else:
            detector = unsupervised(flags.method or "probe", size=flags.size)
        summary = detector.write(flags.before, flags.after, overwrite=flags.overwrite, **wanted, **options)
    else:
        require(flags.models, "--workers and --scheduler need a model. Name one, or leave them out.")
        from cdjax.inference.cluster import map_folders

        dates = flags.before, flags.after
        summary, failures = map_folders(flags.models, *dates, wanted, options, workers, flags.overwrite)
    area = f"{summary.changed_pixels:,} pixels"
    if summary.changed_m2 is not None:
        area = f"{summary.changed_m2:,.0f} square metres ({area})"
    pairs = f" in {summary.pairs:,} pairs" if summary.pairs > 1 else ""
    if summary.pairs:
        objects = "object" if summary.objects == 1 else "objects"
        print(f"Changed: {area} in {summary.objects:,} {objects}{pairs}.")
    count = f"{len(failures):,} of {len(failures) + summary.pairs:,} pairs"
    lines = (f"{name}: {reason}" for name, reason in failures.items())
    require(not failures, "\n".join([f"{count} were not mapped. Mend them, and run this again.", *lines]))

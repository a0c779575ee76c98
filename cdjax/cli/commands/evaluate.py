"""Score a model, or the masks of any other tool, against labels."""

import argparse
import json
from pathlib import Path

from cdjax.cli.commands.flags import add_model_flags, add_overwrite_flag, add_reading_flags, source_keys
from cdjax.runtime import require


def add_flags(parser: argparse.ArgumentParser) -> None:
    scored = parser.add_mutually_exclusive_group(required=True)
    scored.add_argument("model", metavar="MODEL", nargs="?", help="a model folder or a workdir")
    scored.add_argument("--masks", metavar="DIR", type=Path, help="ready-made masks, named as their pairs")
    truth = parser.add_mutually_exclusive_group(required=True)
    truth.add_argument("--data", metavar="DIR", dest="root", help="a data folder or a CSV manifest")
    truth.add_argument("--labels", metavar="DIR", help="for --masks: a folder of labels without images")
    parser.add_argument(
        "--split", choices=("train", "val", "test", "all"), help="default: test, or all if there is none"
    )
    add_model_flags(parser)
    parser.add_argument("--per-pair", metavar="FILE", type=Path, help="each pair's scores: .csv")
    parser.add_argument(
        "--curve", metavar="FILE", type=Path, help="precision and recall: .csv, .png, .svg or .pdf"
    )
    parser.add_argument("--errors", metavar="DIR", type=Path, help="an error map of each pair")
    add_overwrite_flag(parser)
    add_reading_flags(parser)


def run(flags: argparse.Namespace) -> None:
    from cdjax.data.settings import SourceSettings
    from cdjax.data.splits.labeled import open_labels, predicted_masks
    from cdjax.evaluation.scores import evaluation
    from cdjax.imagery.bands import parse_numbers

    for name in ("threshold", "bands", "scale", "curve") if flags.masks else ("labels",):
        require(getattr(flags, name) is None, f"--{name} needs {'a MODEL' if flags.masks else '--masks'}.")
    is_plain = not flags.flips and flags.test_scales == (1,)
    require(is_plain or not flags.masks, "--flips and --test-scales need a MODEL.")
    flags.root = flags.root or flags.labels
    keys = source_keys(flags)
    details = evaluation.Details(flags.per_pair, flags.curve, flags.errors, flags.overwrite)
    details.require_writable([Path(each) for each in (flags.root, flags.masks) if each])

    if flags.masks:
        if flags.labels:
            split = open_labels(SourceSettings(flags.root, **keys))
        else:
            split = evaluation.split_to_score(flags.root, keys, flags.split)
        result = evaluation.score_masks(predicted_masks(split, flags.masks), split, details)
    else:
        bands, threshold = flags.bands or parse_numbers("data.bands", keys.get("bands", "")), flags.threshold
        model, split = evaluation.open_both(flags.model, flags.root, keys, flags.split, threshold, bands)
        testing = flags.flips, flags.precision, flags.test_scales
        result = evaluation.score_model(model, split, details, bands, flags.scale, *testing)
    print(json.dumps(result, indent=2))

"""Score a model, or the masks of any other tool, against labels."""

import argparse
import contextlib
import dataclasses
import json
from pathlib import Path
from typing import TYPE_CHECKING

from cdjax.commands.model_flags import add_model_flags
from cdjax.commands.source import accept_source_keys, source_keys, source_settings
from cdjax.errors import require

if TYPE_CHECKING:
    from cdjax.data.splits.labeled import LabeledSplit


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
    accept_source_keys(parser)


def run(flags: argparse.Namespace) -> int:
    from cdjax.inference.saved import on_disk

    with on_disk(flags.model) if flags.model else contextlib.nullcontext() as flags.model:
        return _score(flags)


def _score(flags: argparse.Namespace) -> int:
    from cdjax.data.splits.labeled import predicted_masks
    from cdjax.imagery.bands import parse_numbers
    from cdjax.inference.saved import checked_threshold, load_model
    from cdjax.runtime import devices
    from cdjax.scores import evaluation

    for name in ("threshold", "bands", "scale", "curve") if flags.masks else ("labels",):
        require(getattr(flags, name) is None, f"--{name} needs {'a MODEL' if flags.masks else '--masks'}.")
    flags.root = flags.root or flags.labels
    details = evaluation.Details(flags.per_pair, flags.curve, flags.errors)
    details.require_writable([Path(each) for each in (flags.root, flags.masks) if each])

    if flags.masks:
        split = _open_split(flags)
        result = evaluation.score_masks(predicted_masks(split, flags.masks), split, details)
    else:
        devices.enable_compile_cache()
        model = load_model(flags.model)
        if flags.threshold is not None:
            model = dataclasses.replace(model, threshold=checked_threshold(flags.threshold))
        split = _open_split(flags)
        bands = flags.bands or parse_numbers("data.bands", flags.overrides.get("data.bands", ""))
        result = evaluation.score_model(model, split, details, bands, flags.scale)
    print(json.dumps({**result, "split": split.name}, indent=2))
    return 0


def _open_split(flags: argparse.Namespace) -> "LabeledSplit":
    """The data of the model's own run is read and split as that run did."""
    from cdjax.data import roots
    from cdjax.data.settings import DataSettings
    from cdjax.data.splits.labeled import open_labels, open_split
    from cdjax.inference.saved import model_folder
    from cdjax.training.workdir import Workdir

    source = source_settings(flags)
    if flags.labels:
        return open_labels(source)
    workdir = flags.model and Workdir(model_folder(flags.model).resolve().parent)
    if workdir and (workdir / "splits.json").is_file():
        config = workdir.read("config.json")
        if config["data"]["root"] == roots.resolve(source.root):
            return open_split(
                DataSettings(**config["data"] | source_keys(flags) | {"unlabeled_root": ""}),
                flags.split,
                config["seed"],
            )
    return open_split(DataSettings(**dataclasses.asdict(source)), flags.split)

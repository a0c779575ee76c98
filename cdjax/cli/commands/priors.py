"""Estimate change without labels, for the methods that learn from such priors."""

import argparse
import dataclasses
import json
from pathlib import Path

from cdjax.cli.commands.flags import add_source_flags, source_settings


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_source_flags(parser)
    add = parser.add_argument
    add("--out", metavar="DIR", type=Path, required=True, help="a folder, which can be resumed")
    add("--score", metavar="SPLIT", help="print their scores against that split's labels")
    title = "the source of regions (default: superpixels, with no download)"
    add = parser.add_argument_group(title).add_argument
    add("--dinov2", action="store_true", help="superpixels, with DINOv2-S's features")
    add("--sam", action="store_true", help="SAM's masks and embeddings")
    add("--query", default="", help='what to look for, such as "house, building"')
    add("--background", default="road, grass, tree, water", help="what else the images show")
    add("--model", default="", help="other weights: a name on the hub, or a folder")
    add("--masks", default="", help="another tool's masks: a COCO file, or a folder of label images")
    add = parser.add_argument_group("the rule (default: the one that suits the source)").add_argument
    add("--rule", default="", help="pixel, instance, mixed, feature or distance")
    add("--threshold", type=float, help="an IoU for instance and mixed, and otherwise degrees")


def run(flags: argparse.Namespace) -> None:
    from cdjax.data.settings import DataSettings
    from cdjax.labeling.priors.making import Recipe, make_priors, score_priors
    from cdjax.runtime import progress

    settings, out = source_settings(flags), flags.out
    recipe = Recipe(**{field.name: getattr(flags, field.name) for field in dataclasses.fields(Recipe)})
    count, marks_change = make_priors(settings, recipe, out)
    advice = f"Train on them with --config.data.priors={out}"
    doubt = "Warning: They mark no change, so only region_snapping can use them. Try a lower --threshold."
    progress.say(f"{out} has the priors of {count:,} pairs. {advice if marks_change else doubt}")
    if flags.score:
        print(json.dumps(score_priors(DataSettings(**vars(settings)), out, flags.score)))

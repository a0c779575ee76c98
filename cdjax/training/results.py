"""Ends a run: it scores the chosen model on test once, and writes the model, the results and the report."""

import dataclasses
import heapq
import importlib.metadata
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cdjax.data import synthetic
from cdjax.evaluation.scores.evaluation import tile_protocol
from cdjax.imagery.pairs import Pair, is_marked
from cdjax.imagery.writers.rasters import class_colors
from cdjax.inference.decisions import decided
from cdjax.inference.engine import Tile
from cdjax.inference.saved import SavedModel
from cdjax.runtime import devices, hosts, progress
from cdjax.runtime.files import write_text
from cdjax.training import validation
from cdjax.training.checkpoints import ValidatedModel
from cdjax.training.log import read_log
from cdjax.training.plan import Plan
from cdjax.training.report import Sample, render_report
from cdjax.training.workdir import FORMAT_VERSION, Workdir
from cdjax.version import __version__

_SAMPLES = 6
_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "grain", "numpy")
_FEWEST_BLOCKS, _WIDEST_INTERVAL = 5, 0.2


def conclude(
    plan: Plan,
    workdir: Workdir,
    best: ValidatedModel,
    pairs_per_second: float,
    pseudo_label_examples: list[dict[str, str]],
) -> None:
    settings, splits = plan.settings, plan.dataset.splits
    shown: list[tuple[bool, float, Pair, Tile, np.ndarray]] = []
    random, picture = np.random.default_rng(0), plan.dataset.bands.picture

    def draw(pair: Pair, tile: Tile, probability: np.ndarray) -> None:
        # The pictures are drawn at random, so that they do not flatter the model. Tiles with change go first.
        has_change, found = bool(is_marked(tile.label).any()), decided(probability, best.threshold)
        shown[:] = heapq.nlargest(_SAMPLES, [*shown, (has_change, random.random(), pair, tile, found)])

    test = None
    if splits.test:
        test = validation.count(plan, best.variables, splits.test, [best.threshold], watch=draw)
    by_val = f"highest val {settings.eval.metric}" if splits.val else "end of training"
    by_data = by_val if splits.val else "the answers' map"
    results: dict[str, Any] = {
        "val": best.val or None,
        "test": test and test.scores(best.threshold),
        "at_threshold_0.5": {"val": best.val_at_half or None, "test": test and test.scores(0.5)},
        "threshold": best.threshold,
        "threshold_chosen_by": "config" if settings.eval.threshold else by_data,
        "step": best.step,
        "step_chosen_by": by_val,
        "steps": plan.learner.steps,
        "weights": settings.method.scored,
        "unlabeled_pairs": _verdict(plan, workdir, best),
        "resampled": {
            name: {"block_side": validation.block_side(plan, getattr(splits, name))}
            for name in ("val", "test")
            if getattr(splits, name)
        },
        "network": settings.record["model"]["name"],
        "method": settings.record["method"]["name"],
        "method_options": dataclasses.asdict(settings.method),
        "network_options": plan.learner.network.options(),
        "parameters": sum(leaf.size for leaf in jax.tree.leaves(best.variables["params"])),
        "synthetic": settings.data.root == synthetic.ROOT,
        "pairs": {split: len(pairs) for split, pairs in splits._asdict().items()},
        "tiles": tile_protocol(plan.predictor),
        "plan": hosts.by_lead(lambda: workdir.read("plan.json")["keys"]) if settings.plan.width else None,
        "seed": settings.seed,
        "versions": _versions(),
        "devices": devices.describe(),
        "precision": plan.learner.execution.precision,
        "pairs_per_second": pairs_per_second,
    }
    if plan.dataset.probed:
        places = sum(plan.dataset.label_values["answers"].values())
        results["answers"] = {"places": places, "tiles": len(plan.dataset.probed)}
    results["warnings"] = [line for name in ("val", "test") for line in _caveats(name, results[name] or {})]
    for warning in results["warnings"]:
        progress.say(f"Warning: {warning}")
    samples = [
        Sample(pair.name, picture(tile.dates[0][0]), picture(tile.dates[0][1]), tile.label, found)
        for *_, pair, tile, found in shown
    ]
    colors = class_colors(plan.predictor.classes)

    def write() -> None:
        SavedModel(plan.predictor, best.variables, best.threshold).save(workdir / "model")
        name, log = Path(str(workdir)).name, read_log(workdir / "metrics.jsonl")
        report = render_report(name, results, settings.record, log, samples, pseudo_label_examples, colors)
        write_text(workdir / "report.html", report)
        # This comes last, because it marks the run as finished.
        workdir.write("results.json", results, 1 if splits.val and splits.test else FORMAT_VERSION)
        workdir.sync()

    hosts.by_lead(write)


def _verdict(plan: Plan, workdir: Workdir, best: ValidatedModel) -> dict[str, Any] | None:
    """Compares val's best score before unlabelled pairs came in with its best after, if the run has both.

    The later model has also trained for longer, so this says which was kept, and not why it is better.
    """
    if not (best.val and 0 < plan.labels_alone < plan.learner.steps):
        return None
    metric = f"val_{plan.settings.eval.metric}"
    lines = hosts.by_lead(lambda: [line for line in read_log(workdir / "metrics.jsonl") if metric in line])

    def best_of(alone: bool) -> dict[str, Any]:
        part = [line for line in lines if (line["step"] <= plan.labels_alone) == alone]
        line = max(reversed(part), key=lambda line: line[metric])
        return {key: line[key] for key in ("step", "threshold", "val_iou", metric)}

    without, with_them = best_of(True), best_of(False)
    is_ahead = with_them[metric] > without[metric] if best.val["tp"] + best.val["fn"] else None
    kept = "with" if best.step > plan.labels_alone else "without"
    return {"kept": kept, "helped": is_ahead, "without": without, "with": with_them}


def _caveats(split: str, scores: dict[str, float]) -> Iterator[str]:
    if "effective_blocks" not in scores:  # The checkpoint of an earlier release has no interval.
        return
    effect = "The choice of step and threshold may be luck" if split == "val" else "Its scores say little"
    remedy = f"{effect}. Label more {split} scenes that hold change."
    if not scores["tp"] + scores["fn"]:
        yield f"{split} has no change in its labels. {remedy}"
    elif (count := scores["effective_blocks"]) < _FEWEST_BLOCKS:
        yield f"{split} is too small to trust: its change lies in the equal of {count:.1f} places. {remedy}"
    elif (high := scores["iou_high"]) - (low := scores["iou_low"]) > _WIDEST_INTERVAL:
        yield f"{split} is too small to trust: its IoU could lie from {low:.2f} to {high:.2f}. {remedy}"


def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"cdjax": __version__, "python": platform.python_version(), **libraries}

"""Ends a run: it scores the chosen model on test once, and writes the model, the results and the report."""

import dataclasses
import heapq
import importlib.metadata
import operator
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.ndimage
from matplotlib import colormaps

from cdjax.data import synthetic
from cdjax.evaluation.scores.evaluation import tile_protocol
from cdjax.imagery import Bands, Pair, is_marked
from cdjax.imagery.pictures import ERROR_COLORS, embedded
from cdjax.imagery.writers.rasters import class_colors
from cdjax.inference.engine import Tile, decided
from cdjax.inference.saved import SavedModel
from cdjax.methods.parts.target import Diagnostics, Target
from cdjax.runtime import devices, hosts, progress
from cdjax.runtime.files import write_text
from cdjax.training import validation
from cdjax.training.checkpoints import ValidatedModel
from cdjax.training.log import read_log
from cdjax.training.plan import Plan
from cdjax.training.report import Sample, render_report
from cdjax.training.step import State
from cdjax.training.workdir import FORMAT_VERSION, Workdir
from cdjax.version import __version__

_SAMPLES, _PSEUDO_LABELS = 6, 4
_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "grain", "numpy")
_FEWEST_BLOCKS, _WIDEST_INTERVAL = 5, 0.2


def conclude(
    plan: Plan, workdir: Workdir, best: ValidatedModel, pairs_per_second: float, last: State
) -> None:
    examples = _pseudo_label_examples(plan, last)
    settings, splits = plan.settings, plan.dataset.splits
    shown: list[tuple[bool, float, Pair, Tile, np.ndarray]] = []
    random, picture = np.random.default_rng(0), plan.dataset.bands.picture

    def draw(pair: Pair, tile: Tile, probability: np.ndarray) -> None:
        # The pictures are drawn at random, so that they do not flatter the model. Tiles with change go first.
        has_change, found = bool(is_marked(tile.label).any()), decided(probability, best.threshold)
        shown[:] = heapq.nlargest(_SAMPLES, [*shown, (has_change, random.random(), pair, tile, found)])

    averaging: Any = {"flips": settings.eval.test_flips, "scales": settings.eval.test_scales}
    test = None
    if splits.test:
        test = validation.count(plan, best.variables, splits.test, [best.threshold], watch=draw, **averaging)
    by_val = f"highest val {settings.eval.metric}" if splits.val else "end of training"
    by_data = by_val if splits.val else "the answers' map"
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    scored = ("val", splits.val), ("test", splits.test)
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
        "resampled": {name: {"block_side": validation.block_side(plan, its)} for name, its in scored if its},
        "network": settings.record["model"]["name"],
        "method": settings.record["method"]["name"],
        "method_options": dataclasses.asdict(settings.method),
        "network_options": plan.learner.network.options(),
        "parameters": sum(leaf.size for leaf in jax.tree.leaves(best.variables["params"])),
        "synthetic": settings.data.root == synthetic.ROOT,
        "pairs": {split: len(pairs) for split, pairs in splits._asdict().items()},
        "tiles": tile_protocol(plan.predictor, **averaging),
        "plan": hosts.by_lead(lambda: workdir.read("plan.json")["keys"]) if settings.plan.width else None,
        "seed": settings.seed,
        "versions": {"cdjax": __version__, "python": platform.python_version(), **libraries},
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
        report = render_report(name, results, settings.record, log, samples, examples, colors)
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


def _pseudo_label_examples(plan: Plan, replicated: State) -> list[dict[str, str]]:
    """Pictures a few unlabelled pairs as the method treats them at the end of a run, for the report."""
    if not plan.settings.method.views or plan.labels_alone == plan.learner.steps:
        return []
    with progress.waiting("Picturing pseudo-labels"):
        batch = devices.split(plan.batches()[plan.learner.steps])
        shown = jax.tree.map(devices.gather, devices.launch(plan.learner.diagnostics)(replicated, batch))
    if shown is None:  # A user's method need not make pseudo-labels.
        return []
    most_changed = np.argsort(-shown.pseudo.changed.sum((1, 2)), kind="stable")[:_PSEUDO_LABELS]
    pairs = (jax.tree.map(operator.itemgetter(index), shown) for index in most_changed)
    return [_pseudo_label_pictures(plan.dataset.bands, pair) for pair in pairs]


def _pseudo_label_pictures(bands: Bands, pair: Diagnostics) -> dict[str, str]:
    """Returns the weak view, the student's view and the pseudo-label as data URIs, by heading."""
    taught, pasted, uncertainty = jax.tree.map(np.asarray, (pair.taught, pair.pasted, pair.uncertainty))

    def dates(target: Target) -> list[np.ndarray]:
        images = (np.asarray(date) * bands.std + bands.mean for date in target.view)
        if bands.dtype == "uint8":
            return [bands.picture(image.round().clip(0, 255).astype(np.uint8)) for image in images]
        return [bands.picture(image) for image in images]

    def outlined(pixels: np.ndarray) -> np.ndarray:
        if pasted is None:
            return pixels
        is_edge = pasted & ~scipy.ndimage.binary_erosion(pasted, np.ones((3, 3)))
        return np.where(is_edge[..., None], np.array(ERROR_COLORS["false alarm"], np.uint8), pixels)

    grey = np.array(ERROR_COLORS["ignored"])
    label = grey + (taught.weight * taught.valid)[..., None] * (255 * taught.changed[..., None] - grey)
    pictures = dict(zip(("Before", "After"), dates(pair.pseudo), strict=True))
    if uncertainty is not None:
        pictures["Uncertainty"] = colormaps["magma"](uncertainty, bytes=True)[..., :3]
    pictures["Student's before"], pictures["Student's after"] = map(outlined, dates(taught))
    pictures["Pseudo-label"] = outlined(label.round().astype(np.uint8))
    return {heading: embedded(pixels, "png") for heading, pixels in pictures.items()}

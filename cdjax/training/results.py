"""The end of a run: the model, its one score on test, and the report."""

import dataclasses
import heapq
import importlib.metadata
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cdjax import devices, hosts
from cdjax.data import synthetic
from cdjax.data.pairs import CHANGED
from cdjax.files import write_text
from cdjax.inference.saved import SavedModel
from cdjax.inference.scoring import ScoredTile, tile_protocol
from cdjax.reports.pictures import Glimpse, Sample
from cdjax.reports.run_report import render_report
from cdjax.training import validation
from cdjax.training.checkpoints import Choice
from cdjax.training.log import read_log
from cdjax.training.plan import Plan
from cdjax.training.workdir import Workdir
from cdjax.version import __version__

_SAMPLES = 6


def conclude(
    plan: Plan, workdir: Workdir, best: Choice, pairs_per_second: float, glimpses: list[Glimpse]
) -> None:
    settings, splits = plan.settings, plan.dataset.splits
    shown: list[tuple[bool, float, ScoredTile]] = []

    def test_tiles() -> Iterator[ScoredTile]:
        # The pictures are drawn by lot, so that they do not flatter the model. Tiles with change go first.
        random = np.random.default_rng(0)
        for tile in validation.predict(plan, best.variables, splits.test):
            lot = (CHANGED in tile.pixels.label, random.random(), tile)
            shown[:] = heapq.nlargest(_SAMPLES, [*shown, lot])
            yield tile

    test = validation.count(plan, splits.test, test_tiles(), [best.threshold])
    by_val = f"highest val {settings.eval.metric}"
    results: dict[str, Any] = {
        "val": best.val,
        "test": test.scores(best.threshold),
        "at_threshold_0.5": {"val": best.val_at_half, "test": test.scores(0.5)},
        "threshold": best.threshold,
        "threshold_chosen_by": "config" if settings.eval.threshold else by_val,
        "step": best.step,
        "step_chosen_by": by_val,
        "steps": plan.learner.steps,
        "weights": settings.method.scored,
        "network": settings.record["model"]["name"],
        "method": settings.record["method"]["name"],
        "method_options": dataclasses.asdict(settings.method),
        "network_options": plan.learner.network.options(),
        "parameters": sum(leaf.size for leaf in jax.tree.leaves(best.variables["params"])),
        "synthetic": settings.data.root == synthetic.ROOT,
        "pairs": {split: len(pairs) for split, pairs in splits._asdict().items()},
        "tiles": tile_protocol(plan.predictor),
        "seed": settings.seed,
        "versions": _versions(),
        "devices": devices.describe(),
        "precision": plan.learner.execution.precision,
        "pairs_per_second": pairs_per_second,
    }
    picture = plan.dataset.bands.picture
    samples = [
        Sample(
            pair.name,
            picture(pixels.before),
            picture(pixels.after),
            pixels.label,
            probability > best.threshold,
        )
        for *_, (pair, _, pixels, probability) in shown
    ]

    def write() -> None:
        SavedModel(plan.predictor, best.variables, best.threshold).save(workdir / "model")
        name, log = Path(str(workdir)).name, read_log(workdir / "metrics.jsonl")
        write_text(
            workdir / "report.html", render_report(name, results, settings.record, log, samples, glimpses)
        )
        workdir.write("results.json", results)  # Last, because it marks the run as finished.
        workdir.sync()

    hosts.by_lead(write)


def _versions() -> dict[str, str]:
    libraries = {
        name: importlib.metadata.version(name)
        for name in ("jax", "jaxlib", "flax", "optax", "grain", "numpy")
    }
    return {"cdjax": __version__, "python": platform.python_version(), **libraries}

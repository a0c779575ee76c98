"""Renders report.html, one page about a run that needs no other file."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cdjax.evaluation.reports import pages
from cdjax.evaluation.reports.charts import curves
from cdjax.imagery.pictures import ERROR_COLORS, Color, embedded, error_map

_SCORES = ["val_iou", "val_precision", "val_recall"]
_PSEUDO_LABEL_SCORES = ("changed_precision", "changed_recall", "unchanged_precision")
_PSEUDO_LABEL_CHARTS = {
    "Share kept, by class": ["kept_unchanged", "kept_changed"],
    "Thresholds, by class": ["threshold_unchanged", "threshold_changed"],
    "Share of change in a batch": ["change_in_pseudo_labels", "change_in_labels"],
    "Accuracy of those kept, on val": [f"val_pseudo_{score}" for score in _PSEUDO_LABEL_SCORES],
    "Share of steps at which the teacher moved": ["teacher_moved"],
    "Difficulty of the pairs": ["uncertainty", "easiness"],
}
_NOT_LOSSES = {"step", "loss", "learning_rate", "pairs_per_second"}.union(*_PSEUDO_LABEL_CHARTS.values())


class Sample(NamedTuple):
    name: str
    before: np.ndarray
    after: np.ndarray
    label: np.ndarray
    prediction: np.ndarray


def render_report(
    title: str,
    results: dict[str, Any],
    config: dict[str, Any],
    log: list[dict[str, float]],
    samples: list[Sample],
    pseudo_label_examples: list[dict[str, str]],
    class_colors: Sequence[Color] = (),
) -> str:
    last = next((line for line in reversed(log) if "loss" in line), {})
    losses = [name for name in last if name not in _NOT_LOSSES and not name.startswith("time_in_")]
    losses = losses if "mean_loss" in losses else ["loss", *losses]

    def charts(groups: dict[str, list[str]], chosen_step: int | None = None) -> dict[str, str]:
        logged = set().union(*log)
        drawn = {caption: [name for name in names if name in logged] for caption, names in groups.items()}
        return {caption: curves(log, names, chosen_step) for caption, names in drawn.items() if names}

    rows = [(split, results["threshold"], results[split]) for split in ("test", "val")]
    if results["threshold"] != 0.5:
        rows += [(split, 0.5, results["at_threshold_0.5"][split]) for split in ("test", "val")]

    legend = dict(zip((results["test"] or {}).get("classes", ()), class_colors, strict=False))
    return pages.render(
        "training/report.html",
        title=title,
        results=results,
        rows=[row for row in rows if row[2]],
        charts=charts({"Training loss": losses}) | charts({"Validation": _SCORES}, results["step"]),
        pseudo_label_charts=charts(_PSEUDO_LABEL_CHARTS),
        pseudo_label_examples=pseudo_label_examples,
        samples=[(sample.name, _pictures(sample, class_colors)) for sample in samples],
        legend=legend or ERROR_COLORS,
        config=json.dumps(config, indent=2, ensure_ascii=False),
    )


def _class_map(label: np.ndarray, colors: Sequence[Color]) -> np.ndarray:
    palette = [ERROR_COLORS["unchanged"], *colors, *[ERROR_COLORS["ignored"]] * (255 - len(colors))]
    return np.array(palette, np.uint8)[label]


def _pictures(sample: Sample, colors: Sequence[Color]) -> dict[str, str]:
    """Returns the pictures of a sample as data URIs, by heading. `colors` has one for each class."""
    found = _class_map(sample.prediction, colors) if colors else error_map(sample.label, sample.prediction)
    return {
        "Before": embedded(sample.before, "jpeg"),
        "After": embedded(sample.after, "jpeg"),
        "Label": embedded(_class_map(sample.label, colors or [ERROR_COLORS["found"]]), "png"),
        "Map" if colors else "Errors": embedded(found, "png"),
    }

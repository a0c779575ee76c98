"""report.html: one page about a run, which needs no other file."""

import json
from typing import Any

import jinja2

from cdjax.reports import figures

_NOT_LOSSES = ("step", "learning_rate", "pairs_per_second")


def render_report(
    title: str,
    results: dict[str, Any],
    config: dict[str, Any],
    log: list[dict[str, float]],
    samples: list[figures.Sample],
) -> str:
    logged = next((line for line in log if "loss" in line), {})
    shares = [name for name in logged if name.endswith("_share")]
    losses = [name for name in logged if name not in (*_NOT_LOSSES, *shares)]
    scores = [
        name for name in ("val_iou", "val_precision", "val_recall") if any(name in line for line in log)
    ]
    groups = {
        "Training loss": (losses, None),
        "Validation": (scores, results["step"]),
        "Pseudo-labels": (shares, None),
    }

    rows = [(split, results["threshold"], results[split]) for split in ("test", "val")]
    if results["threshold"] != 0.5:
        rows += [(split, 0.5, results["at_threshold_0.5"][split]) for split in ("test", "val")]

    templates = jinja2.Environment(loader=jinja2.PackageLoader("cdjax.reports"), autoescape=True)
    return templates.get_template("run.html").render(
        title=title,
        results=results,
        rows=rows,
        charts={caption: figures.curves(log, *group) for caption, group in groups.items() if group[0]},
        samples=[(sample.name, figures.sample_pictures(sample)) for sample in samples],
        legend=figures.ERROR_COLORS,
        config=json.dumps(config, indent=2, ensure_ascii=False),
    )

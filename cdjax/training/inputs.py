"""Opens a run's data, which may be files, arrays, answers or the demo's scenes."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cdjax.data import synthetic
from cdjax.data.arrays import Arrays
from cdjax.data.batches import pipeline
from cdjax.data.dataset import Dataset, open_dataset
from cdjax.data.roots import open_layout
from cdjax.labeling.active_learning.mapping import with_answers
from cdjax.runtime import progress
from cdjax.runtime.files import cache_folder
from cdjax.training.plan import Plan, make_plan
from cdjax.training.planning import planned
from cdjax.training.settings import Settings


def open_inputs(settings: Settings, arrays: Arrays | None, folder: Path) -> Dataset:
    """Returns the checked data set. The demo's scenes are first drawn into `folder`."""
    data = settings.data
    if data.root == synthetic.ROOT:
        if not (scenes := folder / "synthetic-scenes").exists():
            with progress.waiting("Drawing synthetic scenes"):
                synthetic.write_scenes(scenes)
        data = dataclasses.replace(data, root=str(scenes))
    layout = open_layout(data, arrays)
    dataset = open_dataset(data, settings.seed, bool(settings.method.views), layout)
    if settings.network.unit_range:
        dataset = dataclasses.replace(dataset, bands=dataset.bands.in_unit_range())
    return with_answers(dataset, layout, data) if layout.answers else dataset


def each_batch(settings: Settings, arrays: Arrays | None) -> Iterator[dict[str, Any]]:
    """Checks the data at once, and returns an iterator that makes the run's batches on demand."""

    def stream(plan: Plan) -> Iterator[dict[str, Any]]:
        steps = plan.batches()[: plan.learner.steps]
        with pipeline.prefetching(steps, settings.data.workers, plan.dataset.is_remote) as batches:
            yield from batches

    dataset = open_inputs(settings, arrays, cache_folder())
    return stream(make_plan(planned(settings, dataset)[0], dataset))

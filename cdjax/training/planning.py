"""Opens a run's data, and fills in its open keys by a new plan or by the one that it has stored."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cdjax.data import Arrays, Dataset, open_dataset, open_layout, planner, synthetic
from cdjax.data.batches import pipeline
from cdjax.data.fingerprint import count, count_pairs, fingerprint
from cdjax.labeling.active_learning.mapping import with_answers
from cdjax.methods.self_training import SelfTraining
from cdjax.runtime import progress, require
from cdjax.runtime.files import cache_folder
from cdjax.training.plan import Plan, make_plan
from cdjax.training.settings import Settings

_LARGEST_WINDOW = 4096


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
    remedy = "Give data.standardize to `cdjax prepare` too, or name the folder of images."
    require(dataset.bands.is_standardized or not data.standardize, f"The data is not standardised. {remedy}")
    if dataset.bands.is_standardized:
        zeros, ones = ((value,) * len(dataset.bands) for value in (0.0, 1.0))
        dataset = dataclasses.replace(dataset, bands=dataclasses.replace(dataset.bands, mean=zeros, std=ones))
    elif settings.network.unit_range:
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


def planned(
    settings: Settings, dataset: Dataset, stored: dict[str, Any] | None = None
) -> tuple[Settings, dict[str, Any] | None]:
    """Returns the settings with the plan's keys, and the content of plan.json. A stored plan is kept."""
    if not settings.plan.width:
        return settings, None
    record = stored or _new_plan(settings, dataset)
    return settings.with_keys(record["keys"]), record


def _new_plan(settings: Settings, dataset: Dataset) -> dict[str, Any]:
    """Measures the labels of training and val. Hidden labels and test's stay unread."""
    data, encoding = settings.data, dataset.encoding
    splits = (dataset if data.tile_size else dataset.joined(_LARGEST_WINDOW)).splits
    train = count_pairs(splits.labeled, encoding) or [
        count(cells.label(*tile.window[2:])) for tile, cells in dataset.probed.items() if tile.window
    ]
    is_all_labeled = {pair.name for pair in splits.unlabeled} <= {pair.name for pair in splits.labeled}
    # A method that the user has chosen is run even on the labelled pairs' own images.
    has_unlabeled = not (
        is_all_labeled and not dataset.partly_labeled and isinstance(settings.method, SelfTraining)
    )
    measured = fingerprint(train, count_pairs(splits.val, encoding), encoding.classes.names, has_unlabeled)
    unplanned = None if "data.zoom" in settings.open_keys else 1 / (data.downscale or 1)
    values = planner.plan(measured, settings.plan, data.zoom or unplanned)
    keys = {key: value for key, value in values.items() if key in settings.open_keys}
    progress.say(f"Plan: {planner.described(measured, keys)}")
    change = {name: each._asdict() for name, each in measured.change.items()}
    return {"keys": keys, "fingerprint": measured._asdict() | {"change": change}}

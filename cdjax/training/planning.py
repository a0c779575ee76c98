"""Fills in a run's open keys: by a new plan, or by the one that the run has stored."""

from typing import Any

from cdjax.data import planner
from cdjax.data.dataset import Dataset
from cdjax.data.fingerprint import count, count_pairs, fingerprint
from cdjax.methods.self_training import SelfTraining
from cdjax.runtime import progress
from cdjax.training.settings import Settings

_LARGEST_WINDOW = 4096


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

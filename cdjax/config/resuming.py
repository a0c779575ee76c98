"""The settings with which a stored run goes on, although an earlier release may have begun it."""

from typing import Any

from flax import traverse_util

from cdjax import progress
from cdjax.config.recipes import few_label_recipe, laptop_recipe
from cdjax.config.schema import default_config, from_record
from cdjax.errors import name_some
from cdjax.training.settings import Settings
from cdjax.training.workdir import CANNOT_CHANGE_THE_RESULT, require_same_config

_NEW_WITH_FEW_LABEL_RECIPE = "train.labels_alone_share"
"""A stored config without this key is from when `quick` was `laptop_recipe`."""
_CHANGED_IN_DEMO = [
    ("data.min_scale", 0.75, 0.9),
    ("data.max_scale", 1.5, 1.2),
    ("optimizer.constant_share", 0.0, 0.6),
    ("train.fixed_statistics", "none", "backbone"),
]


def resumed(settings: Settings, stored: dict[str, Any], workdir: str) -> Settings:
    """Refuses another config, unless only the new defaults of a shipped one set the two apart."""
    kept, asked = _flat(stored), _flat(settings.record)
    del kept["format_version"]
    # A key that the stored run lacks is of a later release, and its default does what the earlier ones did.
    defaults = _flat(default_config().to_dict())
    was = {key: defaults[key] for key in asked} | kept
    differing = [key for key in sorted(asked.keys() - CANNOT_CHANGE_THE_RESULT) if was[key] != asked[key]]
    for family in ("model", "method"):
        if f"{family}.name" in differing:  # The options of two different ones cannot be compared.
            differing = [key for key in differing if not (key.startswith(family) and key.count(".") == 2)]
    if not differing:
        return settings

    changes = [(key, was[key], asked[key]) for key in differing]
    superseded = [] if _NEW_WITH_FEW_LABEL_RECIPE in kept else _new_defaults(changes)
    require_same_config(workdir, {key: was[key] for key in differing if key not in superseded}, asked)
    progress.say(
        f"An earlier cdjax began the run in {workdir}, so it keeps its stored config where the defaults have "
        f"changed since: {name_some(superseded, 3)}. Another --workdir gets the new ones."
    )
    free = {key: asked[key] for key in CANNOT_CHANGE_THE_RESULT}
    return from_record(traverse_util.unflatten_dict(kept | free, sep="."))


def _new_defaults(changes: list[tuple[str, Any, Any]]) -> list[str]:
    """The keys that went from the first release's value to today's, in `demo` or in `quick`."""
    of_demo = [change[0] for change in changes if change in _CHANGED_IN_DEMO]
    if len(of_demo) > 1:  # One alone is a flag that the user has added to another config.
        return of_demo
    then, now = (_flat(recipe().to_dict()) for recipe in (laptop_recipe, few_label_recipe))
    return [key for key, was, asked in changes if (was, asked) == (then[key], now[key])]


def _flat(values: dict[str, Any]) -> dict[str, Any]:
    return traverse_util.flatten_dict(values, sep=".")

"""The settings with which a stored run goes on, although an earlier release may have begun it."""

import json
from typing import Any

from flax import traverse_util

from cdjax.config.loading import read_config, shipped, shipped_configs
from cdjax.config.schema import default_config, from_record
from cdjax.data.settings import OF_EARLIER_RUNS
from cdjax.runtime import progress
from cdjax.runtime.errors import name_some
from cdjax.training.settings import Settings
from cdjax.training.workdir import CANNOT_CHANGE_THE_RESULT, require_same_config


def resumed(settings: Settings, stored: dict[str, Any], workdir: str) -> Settings:
    """Refuses another config, unless only the new defaults of a shipped one set the two apart."""
    kept, asked = _flat(stored), _flat(json.loads(json.dumps(settings.record)))
    del kept["format_version"]
    # A key that the stored run lacks is of a later release, and this value does what the earlier ones did.
    today, earlier = _flat(default_config().to_dict()), _flat({"data": OF_EARLIER_RUNS})
    defaults = today | earlier
    was = {key: defaults[key] for key in asked} | kept
    differing = [key for key in sorted(asked.keys() - CANNOT_CHANGE_THE_RESULT) if was[key] != asked[key]]
    for family in ("model", "method"):
        if f"{family}.name" in differing:  # The options of two different ones cannot be compared.
            differing = [key for key in differing if not (key.startswith(family) and key.count(".") == 2)]
    if not differing:
        return settings

    now, then = _shipped_values(asked, kept.keys() - earlier.keys())
    if (earlier | kept)["data.accept"] == "all":  # It began before pairs were corrected by default.
        then = then | earlier
        now = now | {key: asked[key] for key in earlier if asked[key] == today[key]}
    superseded = [key for key in differing if (was[key], asked[key]) == (then.get(key), now.get(key))]
    require_same_config(workdir, {key: was[key] for key in differing if key not in superseded}, asked)
    progress.say(
        f"An earlier cdjax began the run in {workdir}, so it keeps its stored config where the defaults have "
        f"changed since: {name_some(superseded, 3)}. Another --workdir gets the new ones."
    )
    free = {key: asked[key] for key in CANNOT_CHANGE_THE_RESULT}
    return from_record(traverse_util.unflatten_dict(earlier | kept | free, sep="."))


def _shipped_values(asked: dict[str, Any], kept: set[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of the shipped config that is nearest to the one asked for: today's, and those of the run's release."""
    today = {name: _flat(read_config(name).to_dict()) for name in shipped_configs()}
    name = min(today, key=lambda name: sum(today[name].get(key) != value for key, value in asked.items()))
    for path in shipped("configs/releases", "*.json").values():
        release = json.loads(path.read_bytes())
        # The oldest release that knows every key of the run.
        if all(key in release["defaults"] for key in kept if key.count(".") < 2) and name in release:
            return today[name], _flat(default_config().to_dict()) | release["defaults"] | release[name]
    return today[name], today[name]


def _flat(values: dict[str, Any]) -> dict[str, Any]:
    return traverse_util.flatten_dict(values, sep=".")

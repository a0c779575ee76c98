"""Decides whether a command resumes a stored run, and with which settings."""

import functools
import hashlib
from pathlib import Path
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict

from cdjax.config import migration
from cdjax.config.loading import origin_of, shipped_configs
from cdjax.config.schema import as_stored, default_config, dotted, from_record
from cdjax.runtime import name_some, progress
from cdjax.training.settings import Settings
from cdjax.training.workdir import CANNOT_CHANGE_THE_RESULT, StoredRun, require_same_config


def command_of(config: ConfigDict, settings: Settings) -> dict[str, Any]:
    """Returns the content of command.json: which config the user named, and what they changed in it.

    Paths count as overrides once they are absolute, since the same words may name other files elsewhere.
    """
    origin = origin_of(config)
    own, loaded = dotted(settings.record), origin.values
    overrides = {key: own[key] for key in own if key in origin.overridden or own[key] != loaded.get(key)}
    return {"config": origin.name, "sha256": origin.sha256, "overrides": overrides, "cdjax": _own_sha256()}


def resumed(settings: Settings, command: dict[str, Any], stored: StoredRun) -> Settings:
    """Returns the settings to go on with, which are the stored ones if cdjax's defaults have changed.

    Raises UserError if the user has asked for anything else than the stored run has.
    """
    # A key that the stored run lacks was added later, with a default that does what was done before.
    kept, asked = migration.BEFORE_CORRECTIONS | as_stored(stored.config), as_stored(settings.record)
    del kept["format_version"]
    was = as_stored(default_config().to_dict()) | kept
    differing = {key for key in asked.keys() - CANNOT_CHANGE_THE_RESULT if was[key] != asked[key]}
    for family in ("model", "method"):
        if f"{family}.name" in differing:  # The options of two different ones cannot be compared.
            section = f"{family}.{asked[f'{family}.name']}."
            differing -= {key for key in asked if key.startswith(section)} - command["overrides"].keys()
    if not differing:
        return settings

    if stored.command is None:
        chosen = migration.keys_the_user_may_have_set(dotted(stored.config), asked, command)
    elif _only_cdjax_has_changed(stored.command, command):
        chosen = stored.command["overrides"].keys() | command["overrides"].keys()
    else:
        chosen = differing
    require_same_config(stored.workdir, {key: was[key] for key in differing & chosen}, asked)
    progress.say(
        f"An earlier cdjax began the run in {stored.workdir}, so it keeps its stored config where the "
        f"defaults have changed since: {name_some(sorted(differing), 3)}. "
        "Another --workdir gets the new ones."
    )
    free = {key: asked[key] for key in CANNOT_CHANGE_THE_RESULT}
    return from_record(traverse_util.unflatten_dict(kept | free, sep="."))


def _only_cdjax_has_changed(then: dict[str, Any], now: dict[str, Any]) -> bool:
    # Under one and the same cdjax, a difference comes from the user, as from a module that a config imports.
    return then["cdjax"] != now["cdjax"] and all(then[key] == now[key] for key in ("config", "sha256"))


@functools.cache
def _own_sha256() -> str:
    """Returns a digest of cdjax's source and shipped configs, which may change within one version."""
    files = [*sorted(Path(__file__).parents[1].rglob("*.py")), *shipped_configs().values()]
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()

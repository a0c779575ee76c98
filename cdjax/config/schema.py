"""Makes the config's keys from the fields of the typed settings, and turns a config into those settings."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict, config_dict

from cdjax.data import PLANNED, DataSettings, PlanSettings, roots, synthetic
from cdjax.methods import METHODS, plugins
from cdjax.models import NETWORKS, Network
from cdjax.models.weights import hub
from cdjax.runtime import unknown, user_path
from cdjax.training.optimizer import OptimizerSettings
from cdjax.training.settings import EvalSettings, Settings, TrainSettings

SECTIONS = {
    "data": DataSettings,
    "optimizer": OptimizerSettings,
    "train": TrainSettings,
    "eval": EvalSettings,
    "plan": PlanSettings,
}
_MAY_BE_OPEN = {*PLANNED, *PLANNED.values()}
_FAMILIES: dict[str, dict[str, Any]] = {"model": NETWORKS, "method": METHODS}


def default_config() -> ConfigDict:
    """Returns a locked config with every key at its default.

    Each network and method has a section of its own, such as `method.fpa`. So changing `method.name`
    alone brings the other method's defaults, and none of the first one's values.
    """
    plugins.load_installed()
    networks, methods = ({name: _section(kind) for name, kind in each.items()} for each in _FAMILIES.values())
    model = {"name": "pspnet", "pretrained": "imagenet", "generators": "", **networks}
    sections = {name: _section(kind, name) for name, kind in SECTIONS.items()}
    method = {"name": "supervised", **methods}
    return ConfigDict({"seed": 0, "model": model, "method": method, **sections}).lock()


def dotted(values: dict[str, Any]) -> dict[str, Any]:
    """Flattens nested values to keys such as `train.steps`."""
    return traverse_util.flatten_dict(values, sep=".")


def as_stored(values: dict[str, Any]) -> dict[str, Any]:
    """Returns dotted values as a stored run holds them, with lists for tuples."""
    return json.loads(json.dumps(dotted(values)))


def fields_of(kind: Any) -> Sequence[dataclasses.Field]:
    return kind.option_fields() if issubclass(kind, Network) else dataclasses.fields(kind)


def _section(kind: type, name: str = "") -> dict[str, Any]:
    def entry(field: dataclasses.Field) -> Any:
        its_kind, optional = plugins.option_kind(field)
        optional |= f"{name}.{field.name}" in _MAY_BE_OPEN
        return config_dict.FieldReference(field.default, its_kind) if optional else its_kind(field.default)

    return {field.name: entry(field) for field in fields_of(kind)}


def is_optional(key: str) -> bool:
    """Returns whether a key may be None."""
    *path, leaf = key.split(".")
    kind = SECTIONS.get(path[0]) if len(path) == 1 else _FAMILIES[path[0]][path[1]] if path else None
    return key in _MAY_BE_OPEN or any(
        field.name == leaf and plugins.option_kind(field)[1] for field in (fields_of(kind) if kind else ())
    )


def chosen_values(config: ConfigDict) -> dict[str, Any]:
    """Returns the config as plain values, without the sections of unused networks and methods."""
    values = config.to_dict()
    for family, members in _FAMILIES.items():
        name = values[family]["name"]
        if name not in members:
            raise unknown(f"{family}.name", name, members)
        values[family].setdefault(name, ConfigDict(_section(members[name])).to_dict())  # If registered since.
        values[family] = {
            key: value for key, value in values[family].items() if key == name or key not in members
        }
    return values


def to_settings(config: ConfigDict, root: str = "") -> Settings:
    """Returns the checked settings of a config. `root`, if given, replaces `data.root`."""
    values = chosen_values(config)
    data, model = values["data"], values["model"]
    data["root"] = root or data["root"]
    # Paths are made absolute, so that a run resumes from any directory.
    for key in ("root", "unlabeled_root"):
        if data[key] not in ("", synthetic.ROOT):
            data[key] = roots.resolve(data[key])
    for key in ("priors", "aoi"):
        if data[key]:
            data[key] = str(user_path(data[key]).resolve())
    for key in ("pretrained", "generators"):
        if model[key] not in ("", "imagenet"):
            address = key == "pretrained" and hub.address(model[key])
            model[key] = address or str(user_path(model[key]).resolve())
    return from_record(values)


def from_record(values: dict[str, Any]) -> Settings:
    """Returns the settings for the values that `to_settings` recorded, in this release or an earlier one."""
    model, method = values["model"], values["method"]
    settings = Settings(
        seed=values["seed"],
        network=plugins.with_options(NETWORKS[model["name"]], model.get(model["name"], {})),
        pretrained=model["pretrained"],
        generators=model.get("generators", ""),
        method=plugins.with_options(METHODS[method["name"]], method.get(method["name"], {})),
        record=values,
        **{name: _typed(kind, values.get(name, {})) for name, kind in SECTIONS.items()},
    )
    usual = settings.plan.usual()
    return settings.with_keys({key: usual[key] for key in usual.keys() & settings.open_keys})


def _typed(kind: Any, values: dict[str, Any]) -> Any:
    """Builds a section. A key that is left to the plan, and whose type has no None, gets its default."""
    optional = {field.name for field in fields_of(kind) if plugins.option_kind(field)[1]}
    given = {key: value for key, value in values.items() if value is not None or key in optional}
    return plugins.with_options(kind, given)

"""Registers users' own methods and networks, by a call or by an installed package's entry point."""

import dataclasses
import functools
import importlib.metadata
import re
from typing import Any

from ml_collections import ConfigDict

from cdjax.methods import METHODS, Method
from cdjax.models import NETWORKS, Network
from cdjax.runtime import UserError, first_line, progress, require, warning

_BUILT_IN = {*(("method", name) for name in METHODS), *(("network", name) for name in NETWORKS)}
_KEYS_OF_THE_SECTIONS = ("name", "pretrained", "generators")
_KINDS = {kind.__name__: kind for kind in (bool, int, float, str, tuple)}


def register_method(name: str, method: type[Method]) -> None:
    """Makes the method a choice for `method.name`. Its fields become the keys under `method.NAME`."""
    _require_subclass(method, Method)
    has_fields = "__dataclass_fields__" in vars(method) or not getattr(method, "__annotations__", None)
    remedy = "Add @dataclasses.dataclass(frozen=True)."
    require(has_fields, f"The options of {method.__name__} are no fields. {remedy}")
    _require_usable("method", name, dataclasses.fields(method))
    METHODS[name] = method


def register_network(name: str, network: type[Network]) -> None:
    """Makes the network a choice for `model.name`, and lets its saved models load."""
    _require_subclass(network, Network)
    _require_usable("network", name, network.option_fields())
    NETWORKS[name] = network


def _require_subclass(kind: Any, base: type) -> None:
    cause = f"{kind!r} is no subclass of cdjax.extend.{base.__name__}."
    require(isinstance(kind, type) and issubclass(kind, base), f"{cause} Give the class itself.")


def _require_usable(family: str, name: str, fields: Any) -> None:
    remedy = f"Name the {family} with letters, digits and underscores."
    require(re.fullmatch(r"[a-z]\w*", name, re.IGNORECASE), f"'{name}' cannot be a config key. {remedy}")
    is_taken = (family, name) in _BUILT_IN or name in _KEYS_OF_THE_SECTIONS or hasattr(ConfigDict, name)
    require(not is_taken, f"The name '{name}' is taken. Choose another for your {family}.")
    for field in fields:
        cause = f"The option {field.name} of {name} cannot be stored in a config."
        remedy = "Give it a default that is a number, text, a boolean, None or a tuple of those."
        require(_is_plain(field.default), f"{cause} {remedy}")


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)


def option_kind(field: dataclasses.Field) -> tuple[type, bool]:
    """Returns a key's type, and whether it may be None. It reads the annotation as text, which it may be."""
    words = re.findall(r"\w+", str(field.type))
    named = [_KINDS[word] for word in words if word in _KINDS]
    kind = type(field.default) if isinstance(field.default, tuple | bool) or not named else named[0]
    is_optional = field.default is None or "None" in words or "Optional" in words
    return kind if kind in _KINDS.values() else str, is_optional


def with_options(kind: Any, options: dict[str, Any]) -> Any:
    """Builds a method or network from stored options. JSON's lists become tuples again, to be hashable."""

    def restored(value: Any) -> Any:
        return tuple(map(restored, value)) if isinstance(value, list) else value

    return kind(**{key: restored(value) for key, value in options.items()})


@functools.cache
def load_installed() -> None:
    """Registers the installed plug-ins. A broken one only warns, since the user may not need it."""
    for group, register in {"cdjax.methods": register_method, "cdjax.networks": register_network}.items():
        for entry in importlib.metadata.entry_points(group=group):
            try:
                register(entry.name, entry.load())  # type: ignore[operator]
            except Exception as error:
                cause = f"The plug-in '{entry.name}' ({entry.value}) cannot be loaded: {first_line(error)}."
                progress.say(warning("plug_in", cause, "Mend or uninstall its package."))


def network_name(network: Network) -> str:
    """Returns a network's registered name. A config file defines its class anew, so paths match too."""
    own = type(network)
    same = [name for name, kind in NETWORKS.items() if kind is own]
    return (same or [name for name, kind in NETWORKS.items() if _path(kind) == _path(own)])[0]


def network_origin(network: Network) -> dict[str, str]:
    """Returns what a saved model records of a user's network, so that an error can say where to get it."""
    if ("network", name := network_name(network)) in _BUILT_IN:
        return {}
    entries = importlib.metadata.entry_points(group="cdjax.networks", name=name)
    packages = [("package", each.dist.name) for each in entries if each.dist]
    return dict([("class", _path(type(network))), *packages])


def saved_network(record: dict[str, Any], folder: object) -> Network:
    load_installed()
    if (name := record["name"]) not in NETWORKS:
        remedy = "Upgrade cdjax, or install the package that has it."
        if "package" in record:
            remedy = f"Install the package {record['package']}."
        elif "class" in record:
            call = f"call cdjax.register_network('{name}', ...) with {record['class']} before loading it"
            remedy = f"Install a package that has it in the entry points cdjax.networks, or {call}."
        raise UserError(f"{folder} needs the network '{name}', which is not registered. {remedy}", "plug_in")
    return with_options(NETWORKS[name], record["options"])


def _path(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"

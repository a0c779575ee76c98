"""Writes docs/reference.md from the commands' help and the fields' docstrings.

python -m scripts.write_reference
"""

import argparse
import ast
import inspect
import itertools
from pathlib import Path

from cdjax.cli.commands import COMMANDS
from cdjax.config import schema
from cdjax.methods import METHODS
from cdjax.models import NETWORKS
from cdjax.training.settings import Settings

PATH = Path(__file__).parents[1] / "docs/reference.md"
_COMMANDS = """# Commands and keys

## Commands

`cdjax COMMAND --help` says the same. Commands that take a config, or read a data folder, also take
`--config.KEY=VALUE`.

| Command | Argument | Meaning |
| --- | --- | --- |"""
_KEYS = """
## Config keys

These are the defaults, before a config changes them. Each network and method has a section of its own."""
_OUTSIDE_SECTIONS = {
    "seed": "seed",
    "model.name": "network",
    "model.pretrained": "pretrained",
    "model.generators": "generators",
    "method.name": "method",
}


def field_docstrings(kind: type) -> dict[str, str]:
    """Returns the string below each field. A field that only gets a new default keeps its base's."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("cdjax."):
            for field, below in itertools.pairwise(ast.parse(inspect.getsource(base)).body[0].body):
                if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr):
                    found[field.target.id] = below.value.value
    return found


def meanings() -> dict[str, dict[str, str]]:
    """Returns each key's docstring, by section and dotted key. It is empty where there is none."""
    kinds = schema.SECTIONS | {
        f"{family}.{name}": kind
        for family, members in {"model": NETWORKS, "method": METHODS}.items()
        for name, kind in members.items()
        if kind.__module__.startswith("cdjax.")
    }
    sections = {
        "run": {key: field_docstrings(Settings).get(field, "") for key, field in _OUTSIDE_SECTIONS.items()}
    }
    for name, kind in kinds.items():
        said = field_docstrings(kind)
        # Inherited keyword-only keys come last, so that `data` opens with `data.root`.
        fields = sorted(schema.fields_of(kind), key=lambda field: field.kw_only)
        sections[name] = {f"{name}.{field.name}": said.get(field.name, "") for field in fields}
    return sections


def reference() -> str:
    lines, config = [_COMMANDS], schema.default_config()
    for name, command in COMMANDS.items():
        command.add_flags(parser := argparse.ArgumentParser(add_help=False))
        lines.append(f"| **`{name}`** | | {command.__doc__} |")
        for flag in parser._actions:
            value = flag.metavar or flag.dest.upper()
            spelling = (
                "`, `".join(flag.option_strings)
                if flag.nargs == 0
                else "=".join([*flag.option_strings, value])
            )
            lines.append(f"| | `{spelling}` | {flag.help} |")
    lines.append(_KEYS)
    for section, keys in meanings().items():
        if keys:
            title = "The run" if section == "run" else f"`{section}`"
            lines.append(f"\n### {title}\n\n| Key | Default | Meaning |\n| --- | --- | --- |")
        for key, meaning in keys.items():
            default = "" if config[key] == "" else f"`{config[key]}`"
            lines.append(f"| `{key}` | {default} | {meaning} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PATH.write_text(reference())

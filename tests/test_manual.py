"""The manual is true to the code. To write docs/reference.md anew: python -m tests.test_manual"""

import argparse
import dataclasses
import re
import shlex

import pytest

import cdjax
from cdjax.commands import COMMANDS
from cdjax.config.schema import default_config, to_settings
from cdjax.main import parse
from cdjax.methods import METHODS
from cdjax.models import NETWORKS
from cdjax.sweeps.experiment import read_experiment
from tests import support
from tests.support import REPOSITORY

PAGES = [*sorted(REPOSITORY.glob("*.md")), *sorted(REPOSITORY.glob("docs/*.md"))]
REFERENCE = REPOSITORY / "docs/reference.md"
INTRODUCTION = """# Reference

## Commands

`cdjax COMMAND --help` says the same. Commands that take a config, or read a data folder, also take
`--config.KEY=VALUE`.
"""
KEYS = """
## Config keys

These are the defaults, before a config changes them. Their meanings are in [Training](training.md#keys),
[Data](data.md#keys), [Imagery](imagery.md#keys), [Scaling](scaling.md), [Networks](networks.md),
[Methods](methods.md) and [Priors](priors.md).

| Section | Keys |
| --- | --- |"""


def sections():
    def within(prefix, values):
        yield prefix, {key: value for key, value in values.items() if not isinstance(value, dict)}
        for key, value in values.items():
            if isinstance(value, dict) and key != "tiny":
                yield from within(f"{prefix}{key}.", value)

    return {prefix: keys for prefix, keys in within("", default_config().to_dict()) if keys}


def reference():
    lines = [INTRODUCTION, "| Command | Argument | Meaning |", "| --- | --- | --- |"]
    for name, command in COMMANDS.items():
        command.add_flags(parser := argparse.ArgumentParser(add_help=False))
        lines.append(f"| **`{name}`** | | {command.__doc__} |")
        for flag in parser._actions:
            value = flag.metavar or flag.dest.upper()
            spelling = "=".join([*flag.option_strings, *([value] if flag.nargs != 0 else [])])
            lines.append(f"| | `{spelling}` | {flag.help} |")
    lines.append(KEYS)
    for prefix, keys in sections().items():
        listed = ", ".join(f"`{key}={value}`" for key, value in keys.items())
        lines.append(f"| {f'`{prefix}`' if prefix else ''} | {listed} |")
    return "\n".join(lines) + "\n"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def test_the_reference_is_current():
    assert REFERENCE.read_text() == reference()
    assert "| None |" not in reference()


def test_every_key_is_explained():
    quoted = re.findall(r"`([^`\n]+)`", "".join(page.read_text() for page in PAGES if page != REFERENCE))
    words = set(re.findall(r"\w+", " ".join(quoted)))
    assert not {prefix + key for prefix, keys in sections().items() for key in keys if key not in words}


def test_every_command_parses_and_names_keys_that_exist():
    keys = {prefix + key for prefix, its in sections().items() for key in its}
    scripts = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    commands = re.findall(r"^(?:srun )?(?:cdjax|python -m cdjax.main) (.*)", scripts, re.MULTILINE)
    assert len(commands) > 20
    for command in commands:
        flags = parse(shlex.split(re.sub(r"\[(--[^] ]*)[^]]*]", r"\1", command), comments=True))
        assert getattr(flags, "overrides", {}).keys() - {"KEY"} <= keys, command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_api_page_lists_the_public_names():
    listed = re.findall(r"^\| `cdjax\.(\w+)", (REPOSITORY / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(cdjax.__all__)


def test_the_example_of_an_experiment_has_its_cells(tmp_path):
    (tmp_path / "own.toml").write_text(*blocks(REPOSITORY / "docs/tables.md", "toml"))
    experiment = read_experiment(str(tmp_path / "own.toml"))
    methods = [to_settings(experiment.config_of(cell, {})).method for cell in experiment.cells()]
    assert [dataclasses.asdict(method)["feature_weight"] for method in methods] == [1, 1, 0, 0] * 3


def test_the_examples_of_a_method_and_a_network_learn(scenes, tmp_path, monkeypatch):
    names = {"__name__": __name__}
    exec("".join(blocks(REPOSITORY / "CONTRIBUTING.md", "python")), names)
    monkeypatch.setitem(METHODS, "entropy", names["Entropy"])
    monkeypatch.setitem(NETWORKS, "shallow", names["Shallow"])
    keys = {"method__name": "entropy", "method__entropy__weight": 0.3, "model__name": "shallow"}
    assert support.train(scenes, tmp_path, **keys)["test"]["iou"] > 0.6


if __name__ == "__main__":
    REFERENCE.write_text(reference())

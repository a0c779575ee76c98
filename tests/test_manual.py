"""The manual is true to the code. To write docs/reference.md anew: python -m scripts.write_reference"""

import dataclasses
import re
import shlex

import pytest
from flax.traverse_util import flatten_dict

import cdjax
from cdjax.cli.sweeps.experiment import read_experiment
from cdjax.config.schema import default_config, to_settings
from cdjax.main import parse
from scripts import write_reference
from tests.support import REPOSITORY

PAGES = [*sorted(REPOSITORY.glob("*.md")), *sorted(REPOSITORY.glob("docs/*.md"))]
KEYS = {key for key in flatten_dict(default_config().to_dict(), sep=".") if ".tiny." not in key}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def test_the_reference_is_current():
    assert write_reference.PATH.read_text() == write_reference.reference()
    assert "| None |" not in write_reference.reference()


def test_every_key_is_explained():
    """By a sentence of its own field's, which no other key of its section shares."""
    sections = write_reference.meanings().values()
    assert {key for keys in sections for key in keys} == KEYS
    for keys in sections:
        assert [key for key, meaning in keys.items() if len(meaning.split()) < 3] == []
        assert len(set(keys.values())) == len(keys)


def test_every_command_parses_and_names_keys_that_exist():
    scripts = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    commands = re.findall(r"^(?:srun )?(?:cdjax|python -m cdjax.main) (.*)", scripts, re.MULTILINE)
    assert len(commands) > 20
    for command in commands:
        flags = parse(shlex.split(re.sub(r"\[(--[^] ]*)[^]]*]", r"\1", command), comments=True))
        assert getattr(flags, "overrides", {}).keys() - {"KEY"} <= KEYS, command


@pytest.mark.parametrize("page", sorted(REPOSITORY.glob("*.md")), ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    """`make docs` checks the pages under docs/."""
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


def test_the_examples_are_those_of_the_plug_in():
    source = (REPOSITORY / "examples/plugin/cdjax_example.py").read_text()
    shown = [block for block in blocks(REPOSITORY / "docs/extending.md", "python") if "class " in block]
    assert shown
    assert all(block in source for block in shown)

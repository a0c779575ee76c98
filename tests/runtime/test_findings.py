import ast
import contextlib
import functools
import io
import json
import pickle
import re
from pathlib import Path

import hypothesis
import hypothesis.strategies as st
import pytest

import cdjax
from cdjax.cli.commands import COMMANDS
from cdjax.cli.commands.wording import spelling
from cdjax.config.loading import source_values
from cdjax.main import main
from cdjax.runtime import errors
from cdjax.runtime.errors import Finding, on_command_line, quoting_arguments, worded

FLAG = r"(?<![^\s(\[])--[a-z][\w-]*(?:\.[\w.]*\w)?"


@pytest.fixture(autouse=True)
def no_words_are_noted(monkeypatch):
    monkeypatch.setattr(errors, "_users_words", set())


def in_command(command, text):
    with on_command_line(functools.partial(spelling, command)):
        return worded(text)


@pytest.mark.parametrize(
    ("text", "in_python"),
    [
        ("--count is 0. Lower --tile-size.", "count is 0. Lower tile_size."),
        ("As in --bands=1,2,3.", "As in bands=[1,2,3]."),
        ("Keep it with --no-align.", "Keep it with align=False."),
        ("Choose with --config.data.bands=1,2.", "Choose with data.bands=1,2."),
        ("Choose with --config.data.bands.", "Choose with data.bands."),
        ("Run `cdjax priors DIR --out=P` first.", "Run `cdjax priors DIR --out=P` first."),
        ("Of some--lite, --out.tif, a --seed/b and run --final.",) * 2,
    ],
)
def test_python_hears_of_arguments_and_the_command_line_of_flags(text, in_python):
    assert worded(text) == str(cdjax.UserError(text)) == in_python
    with on_command_line():
        assert str(cdjax.UserError(text)) == text


@pytest.mark.parametrize(
    ("command", "text", "expected"),
    [
        ("label", "Say --nodata=0.", "Say --config.data.nodata=0."),
        ("train", "Say --nodata=-1.5 or data.nodata=-1.5.", "Say --config.data.nodata=-1.5."),
        ("check", "--keep-clouds turns that off.", "--config.data.keep_clouds=true turns that off."),
        ("predict", "Say --config.data.keep_clouds=true.", "Say --keep-clouds."),
        ("predict", "Choose with --config.data.bands=1,2.", "Choose with --bands=1,2."),
        ("label", "Lower --tile-size.", "Lower `cdjax predict --tile-size`."),
        ("label", "There is no run --final.", "There is no run --final."),
    ],
)
def test_a_command_hears_of_an_option_as_it_takes_it(command, text, expected):
    assert in_command(command, text) == expected


@functools.cache
def help_of(command):
    with contextlib.redirect_stdout(out := io.StringIO()), pytest.raises(SystemExit):
        main([command, "--help"])
    return out.getvalue()


def strings(node):
    """Yields all but docstrings. An f-string's fields read `after`, since some name a date or a key."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "after" for part in node.values)
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from strings(child)


@functools.cache
def messages():
    return {
        text
        for path in Path(cdjax.__file__).parent.rglob("*.py")
        if path.name not in ("main.py", "errors.py") and path.parent.name != "commands"
        for text in strings(ast.parse(path.read_text()))
        if re.search(FLAG, text) and not text.startswith(("cdjax ", "--after "))
    }


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_that_any_message_names_exists_in_the_command_that_prints_it(command):
    assert len(messages()) > 50
    for message in messages():
        said = in_command(command, message)
        quoted = re.findall(r"`cdjax (?!after)(\w+)([^`]*)", said)
        for its_command, text in [(command, re.sub("`[^`]*`?", "", said)), *quoted]:
            usage = help_of(its_command)
            for flag in re.findall(FLAG, text):
                if not flag.startswith("--config."):
                    assert flag in re.findall(FLAG, usage), said
                elif "--config.KEY" not in usage:
                    assert "--config.data" in usage, said
                    source_values({flag.removeprefix("--config."): "1"})


@pytest.mark.parametrize("name", ["St. Louis", "Mt. Check it", "run --final", "run --nodata", "a  b. "])
def test_a_users_path_comes_through_a_command_verbatim(name, tmp_path, capsys):
    assert main(["check", str(tmp_path / name), "--json"]) == 1
    (finding,) = json.loads(capsys.readouterr().out)["findings"]
    assert finding["cause"] == f"There is no data folder {tmp_path / name}."
    assert finding["remedy"].startswith("Check the path")


@hypothesis.given(st.lists(st.sampled_from(["a", " ", ". ", " --seed", " --final", "Check", "=1,2"])))
def test_a_users_text_comes_through_python_verbatim(parts):
    @quoting_arguments
    def load(path):
        return cdjax.UserError(f"There is no {path}. Lower --tile-size.")

    error = load(Path(name := f"x{''.join(parts)}y"))
    assert str(error) == f"There is no {name}. Lower tile_size."
    assert error.finding.cause == f"There is no {name}."


def test_an_error_keeps_its_record_between_processes():
    error = cdjax.UserError("St. Louis.tif is damaged. Replace it.", "damaged", "a.tif")
    expected = Finding("damaged", "St. Louis.tif is damaged.", "Replace it.", "a.tif", "error")
    assert pickle.loads(pickle.dumps(error)).finding == expected

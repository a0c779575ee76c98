import pickle

import pytest

import cdjax
from cdjax.findings import Finding, on_command_line, worded


@pytest.mark.parametrize(
    ("text", "in_python"),
    [
        ("--count is 0. Lower --tile-size.", "count is 0. Lower tile_size."),
        ("As in --bands=1,2,3.", "As in bands=[1,2,3]."),
        ("Choose with --config.data.bands=1,2.", "Choose with data.bands=1,2."),
        ("Choose with --config.data.bands.", "Choose with data.bands."),
        ("Run `cdjax priors DIR --out=P` first.", "Run `cdjax priors DIR --out=P` first."),
        ("Of some--lite and --odd.tif.", "Of some--lite and --odd.tif."),
    ],
)
def test_python_hears_of_arguments_and_the_command_line_of_flags(text, in_python):
    assert worded(text) == str(cdjax.UserError(text)) == in_python
    with on_command_line():
        assert str(cdjax.UserError(text)) == text


def test_an_error_keeps_its_record_between_processes():
    error = pickle.loads(pickle.dumps(cdjax.UserError("a.tif is damaged. Replace it.", "damaged", "a.tif")))
    assert error.finding == Finding("damaged", "a.tif is damaged.", "Replace it.", "a.tif", "error")

"""Runs that the first release began, when `quick` was what `brief` is now."""

import json
from pathlib import Path

import pytest
from flax.traverse_util import flatten_dict, unflatten_dict

import cdjax
from cdjax.config.loading import shipped_configs
from cdjax.config.resuming import resumed
from cdjax.config.schema import to_settings
from cdjax.methods.share_matching import ShareMatching

FIRST = flatten_dict(json.loads((Path(__file__).parents[1] / "formats/v1/config.json").read_text()), sep=".")


FREE = {"data.workers": 3, "train.checkpoint_every": 7}
THEN = {"data.align": False, "data.keep_collars": True, "data.accept": "all"}


def settings(config, **keys):
    return to_settings(cdjax.load_config(config, {"data.root": "somewhere", **keys}))


def stored_then(config="brief", **keys):
    record = flatten_dict(settings(config, **keys).record, sep=".")
    known = {key: value for key, value in record.items() if key in FIRST or key.count(".") == 2}
    return unflatten_dict(known | {"format_version": 1}, sep=".")


@pytest.mark.parametrize(
    "keys",
    [{}, {"train.steps": 77}, {"method.name": "mean_teacher"}, {"method.share_matching.weight": 0.5}],
    ids=str,
)
def test_the_same_command_goes_on_with_the_stored_config(keys, capsys):
    expected, stored = settings("brief", **keys, **FREE, **THEN), stored_then(**keys)
    for _ in range(2):
        found = resumed(settings("quick", **keys, **FREE), stored, "runs/x")
        assert vars(found) | {"record": None} == vars(expected) | {"record": None}
        stored = found.record | {"format_version": 1}
    assert "runs/x, so it keeps its stored config" in capsys.readouterr().err


def test_the_first_releases_demo_goes_on_with_its_stored_config():
    then = {"data.min_scale": 0.75, "data.max_scale": 1.5, "optimizer.constant_share": 0.0}
    then["train.fixed_statistics"] = "none"
    found = resumed(settings("demo"), stored_then("demo", **then), "runs/demo")
    assert vars(found) | {"record": None} == vars(settings("demo", **then, **THEN)) | {"record": None}
    assert found.data != settings("demo").data


@pytest.mark.parametrize(
    ("config", "keys", "message"),
    [
        ("quick", {"seed": 1}, r"config: seed was 0 and is now 1\."),
        ("quick", {"train.steps": 9}, r"train.steps was 500 and is now 9\."),
        ("brief", {"train.fixed_statistics": "backbone"}, "was 'none' and is now 'backbone'"),
    ],
)
def test_another_command_is_still_refused(config, keys, message):
    with pytest.raises(cdjax.UserError, match=message):
        resumed(settings(config, **keys), stored_then(), "runs/x")


def test_todays_brief_is_not_taken_for_an_earlier_quick():
    with pytest.raises(cdjax.UserError, match="another config"):
        resumed(settings("quick"), settings("brief").record | {"format_version": 1}, "runs/x")


def test_options_of_share_matching_still_apply_to_quick():
    assert settings("quick", **{"method.share_matching.decay": 0.8}).method == ShareMatching(decay=0.8)


@pytest.mark.parametrize("config", ["quick", "fpa_whu"])
@pytest.mark.parametrize("keys", [{}, {"data.align": True}], ids=str)
def test_a_run_from_before_corrections_goes_on_without_them(config, keys):
    stored = settings(config, **{"data.align": False} | keys).record | {"format_version": 1}
    del stored["data"]["keep_collars"], stored["data"]["accept"]
    for _ in range(2):
        found = resumed(settings(config, **keys), stored, "runs/x")
        assert found.data == settings(config, **THEN | keys).data
        stored = found.record | {"format_version": 1}


def test_a_new_run_without_alignment_is_not_resumed_with_it():
    stored = settings("quick", **{"data.align": False}).record | {"format_version": 1}
    with pytest.raises(cdjax.UserError, match=r"data\.align was False and is now None"):
        resumed(settings("quick"), stored, "runs/x")


def test_only_the_papers_configs_move_no_pixel():
    data = {name: cdjax.load_config(name).data for name in shipped_configs()}
    corrected = {name for name, each in data.items() if each.align is not False or not each.keep_collars}
    assert corrected == {"accurate", "best", "brief", "demo", "quick"}

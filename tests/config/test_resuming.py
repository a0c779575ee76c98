import json
import shutil
from pathlib import Path

import pytest
from flax.traverse_util import unflatten_dict

import cdjax
from cdjax.config import loading, resuming
from cdjax.config.loading import shipped_configs
from cdjax.config.recipes import few_label_recipe, thesis_recipe
from cdjax.config.resuming import command_of, resumed
from cdjax.config.schema import dotted, to_settings
from cdjax.data.settings import OF_EARLIER_RUNS
from cdjax.main import main
from cdjax.training.workdir import StoredRun
from tests import support

FIRST = dotted(json.loads((Path(__file__).parents[1] / "formats/v1/config.json").read_text()))
FREE = {"data.workers": 3, "train.checkpoint_every": 7}
UNCORRECTED = {"data.align": False, "data.keep_collars": True, "data.accept": OF_EARLIER_RUNS["accept"]}
MINE = """import os
from cdjax.config import recipes
def get_config():
    config = recipes.few_label_recipe()
    config.seed = int(os.environ.get("MY_SEED", 3))
    return config
"""


def load(config, **keys):
    return cdjax.load_config(config, {"data.root": "somewhere", **keys})


def begin(config):
    settings = to_settings(config)
    files = settings.record | {"format_version": 1}, command_of(config, settings)
    return StoredRun("runs/x", *json.loads(json.dumps(files)))


def resume(config, stored):
    settings = to_settings(config)
    return resumed(settings, command_of(config, settings), stored)


def same(one, other):
    return vars(one) | {"record": None} == vars(other) | {"record": None}


@pytest.fixture
def upgrade(monkeypatch):
    """Gives a function that changes `quick` and its recipe, as a new release might."""

    def changed_recipe():
        config = few_label_recipe()
        config.train.steps, config.data.color_jitter, config.method.name = 3000, 0.1, "mean_teacher"
        return config

    def apply():
        monkeypatch.setattr("cdjax.config.recipes.few_label_recipe", changed_recipe)
        monkeypatch.setattr(resuming, "_own_sha256", lambda: "later")

    return apply


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    return tmp_path / "mine.py"


def edited(steps):
    config = load("quick")
    config.train.steps = steps
    return config


@pytest.mark.parametrize(
    "command",
    [
        lambda mine: load("quick"),
        lambda mine: load(shipped_configs()["quick"], seed=1),
        lambda mine: load(mine),
        *(lambda mine, steps=steps: edited(steps) for steps in (7, 2000, 3000)),  # Also either default.
    ],
)
def test_the_same_command_keeps_its_settings_after_an_upgrade(command, mine, upgrade, capsys):
    expected, stored = to_settings(command(mine)), begin(command(mine))
    upgrade()
    assert not same(to_settings(command(mine)), expected)
    assert same(resume(command(mine), stored), expected)
    assert "runs/x, so it keeps its stored config" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (lambda: load("quick"), r"config: seed was 1 and is now 0\."),
        (
            lambda: load("quick", seed=1, **{"train.steps": 3000}),
            r"config: train.steps was None and is now 3000\.",
        ),
        (lambda: load("quick", seed=1, **{"method.mean_teacher.weight": 2}), "mean_teacher.weight"),
        (lambda: load("brief", seed=1), "train.steps was None and is now 500"),
        (lambda: edited(9), "train.steps was None and is now 9"),
    ],
)
def test_another_command_is_refused_after_an_upgrade(command, message, upgrade):
    stored = begin(load("quick", seed=1))
    upgrade()
    with pytest.raises(cdjax.UserError, match=message):
        resume(command(), stored)


def test_the_same_words_in_another_directory_are_refused(upgrade, monkeypatch, tmp_path):
    stored = begin(cdjax.load_config("fpa_whu"))
    upgrade()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(cdjax.UserError, match=r"data\.root was"):
        resume(cdjax.load_config("fpa_whu"), stored)


def test_a_file_that_gives_other_values_is_refused(mine, upgrade, monkeypatch):
    stored = begin(load(mine))
    mine.write_text(f"# Only a comment.\n{MINE}")
    assert resume(load(mine), stored).seed == 3
    mine.write_text(MINE)
    monkeypatch.setenv("MY_SEED", "4")
    with pytest.raises(cdjax.UserError, match="seed was 3 and is now 4"):
        resume(load(mine), stored)
    upgrade()
    mine.write_text(MINE.replace("MY_SEED", "NO_SEED").replace("3", "5"))
    with pytest.raises(cdjax.UserError, match="seed was 3 and is now 5"):
        resume(load(mine), stored)


@pytest.mark.long
@pytest.mark.parametrize("command", ["train", "sweep"])
def test_a_command_resumes_after_its_shipped_config_has_changed(
    command, scenes, tmp_path, monkeypatch, capsys
):
    config = Path(shutil.copy(support.TINY_CONFIG, tmp_path / "small.py"))
    monkeypatch.setattr(loading, "shipped_configs", lambda: {"small": config})
    experiment = tmp_path / "one.toml"
    experiment.write_text('title = "One"\nconfig = "small"\nseeds = [0]\n[data.a]\n[rows.b]\n')
    words = [command, "--config=small" if command == "train" else str(experiment)]
    words += [f"--workdir={tmp_path / 'run'}", f"--config.data.root={scenes}", "--config.train.steps=2"]
    assert main(words) == 0
    (results,) = tmp_path.rglob("results.json")
    files = [results.with_name(name) for name in ("command.json", "config.json")]
    record, values = (json.loads(file.read_text()) for file in files)
    assert (record["config"], record["overrides"]["train.steps"]) == ("small", 2)

    results.unlink()
    config.write_text(
        config.read_text().replace("return config", "config.optimizer.momentum = 0.1\n    return config")
    )
    monkeypatch.setattr(resuming, "_own_sha256", lambda: "later")
    assert main([*words, "--config.seed=5"]) == 1
    assert "config: seed was 0 and is now 5." in capsys.readouterr().err
    assert main(words) == 0
    assert "changed since: optimizer.momentum." in capsys.readouterr().err
    assert [json.loads(file.read_text()) for file in files] == [record, values]


def of_the_first_release(config="brief", **keys):
    """Then, `quick` was what `brief` is now."""
    record = dotted(to_settings(load(config, **keys)).record)
    known = {key: value for key, value in record.items() if key in FIRST or key.count(".") == 2}
    return StoredRun("runs/x", unflatten_dict(known | {"format_version": 1}, sep="."), None)


def before_corrections(config):
    record = to_settings(config).record | {"format_version": 1}
    record["data"]["align"] = bool(record["data"]["align"])
    del record["data"]["keep_collars"], record["data"]["accept"]
    return StoredRun("runs/x", record, None)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"train.steps": 77},
        {"method.name": "mean_teacher"},
        {"method.name": "share_matching", "method.share_matching.weight": 0.5},
    ],
    ids=str,
)
def test_the_first_releases_quick_resumes(keys):
    config, stored = load("quick", **keys, **FREE), of_the_first_release(**keys)
    for _ in range(2):
        found = resume(config, stored)
        assert same(found, to_settings(load("brief", **keys, **FREE, **UNCORRECTED)))
        stored = stored._replace(config=found.record | {"format_version": 1})


def test_the_first_releases_demo_resumes():
    then = {"data.min_scale": 0.75, "data.max_scale": 1.5, "optimizer.constant_share": 0.0}
    then["train.fixed_statistics"] = "none"
    found = resume(load("demo"), of_the_first_release("demo", **then))
    assert same(found, to_settings(load("demo", **then, **UNCORRECTED)))


@pytest.mark.parametrize(
    ("config", "keys", "message"),
    [
        ("quick", {"seed": 1}, r"config: seed was 0 and is now 1\."),
        ("quick", {"train.steps": 9}, r"train.steps was 500 and is now 9\."),
        ("brief", {"train.fixed_statistics": "backbone"}, "was 'none' and is now 'backbone'"),
        ("accurate", {}, "model.name was 'lite_fpn'"),
    ],
)
def test_another_command_is_refused_for_a_run_of_the_first_release(config, keys, message):
    with pytest.raises(cdjax.UserError, match=message):
        resume(load(config, **keys), of_the_first_release())


def test_a_later_brief_is_not_taken_for_the_first_quick():
    with pytest.raises(cdjax.UserError, match="another config"):
        resume(load("quick"), before_corrections(load("brief")))


@pytest.mark.parametrize("name", ["quick", "fpa_whu", "mine"])
@pytest.mark.parametrize("keys", [{}, {"data.align": True}], ids=str)
def test_a_run_from_before_corrections_goes_on_without_them(name, keys, mine):
    name = mine if name == "mine" else name
    found = resume(load(name, **keys), before_corrections(load(name, **keys)))
    assert found.data == to_settings(load(name, **UNCORRECTED | keys)).data


def test_the_second_releases_decay_of_unimatch_v2_is_kept():
    keys = {"method.name": "unimatch_v2"}
    stored = before_corrections(load("quick", **keys, **{"method.unimatch_v2.decay": 0.99}))
    assert resume(load("quick", **keys), stored).method.decay == 0.99


def test_a_config_that_was_never_loaded_resumes_too():
    assert (
        resume(thesis_recipe("a"), before_corrections(thesis_recipe("a"))).data.accept
        == UNCORRECTED["data.accept"]
    )


def test_a_key_that_the_users_file_has_gained_is_refused(mine):
    stored = before_corrections(load(mine))
    mine.write_text(MINE.replace("    return", "    config.data.align = True\n    return"))
    with pytest.raises(cdjax.UserError, match=r"data\.align was False and is now True"):
        resume(load(mine), stored)


def test_only_the_papers_configs_move_no_pixel():
    data = {name: cdjax.load_config(name).data for name in shipped_configs()}
    corrected = {name for name, each in data.items() if each.align is not False or not each.keep_collars}
    assert corrected == {"accurate", "best", "brief", "demo", "quick"}


@pytest.mark.parametrize(
    ("name", "crop", "steps", "every", "zoom"),
    [("quick", 128, 2000, 200, 1), ("mine", 128, 2000, 200, 1), ("accurate", 96, 1500, 300, 1.5)],
)
def test_a_run_from_before_plans_goes_on_without_one(name, crop, steps, every, zoom, mine):
    then = {"data.crop_size": crop, "data.seek_change": 0.5, "train.steps": steps, "train.epochs": 80}
    then |= {"eval.every": every, "eval.every_epochs": 5, "eval.tile_size": 512}
    then["train.labels_alone_share"] = 0.4
    name = mine if name == "mine" else name
    stored = before_corrections(load(name, **then, **({"model.dino_fpn.zoom": zoom} if zoom > 1 else {})))
    del stored.config["plan"], stored.config["data"]["zoom"], stored.config["train"]["gap_weight"]
    found = resume(load(name), stored)
    assert (found.plan.width, found.train.gap_weight, found.train.steps) == (0, 0, steps)
    assert (found.data.crop_size, getattr(found.network, "zoom", 1)) == (crop, zoom)


@pytest.mark.parametrize("name", ["fpa_whu", "rcr_levir", "unimatch_whu", "unimatch_v2_whu", "isnet_levir"])
def test_a_released_run_of_a_paper_keeps_its_recipe(name):
    """The stored files are those that the release wrote for these configs."""
    stored = json.loads((Path(__file__).parents[1] / f"formats/recipes/v1/{name}.json").read_text())
    stored["data"]["root"] = to_settings(load(name)).data.root
    found = resume(load(name), StoredRun("runs/x", stored, None))
    assert not same(found, to_settings(load(name)))
    assert (found.data.resampling, found.data.cutout_size, found.data.black_padding) == ("cubic", 16, False)
    assert (found.eval.metric, found.eval.test_scales, found.method.redraws) == ("iou", (1,), False)
    assert (found.eval.every_epochs, found.data.blur_dates_alike) == (stored["eval"]["every_epochs"], False)
    assert (found.data.blur_chance, found.train.kernel_deviation) == (stored["data"]["blur_chance"], None)
    with pytest.raises(cdjax.UserError, match=r"eval\.metric was 'iou' and is now 'f1'"):
        resume(load(name, **{"eval.metric": "f1"}), StoredRun("runs/x", stored, None))

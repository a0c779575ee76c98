import json
import subprocess
import sys
import zipfile

import pytest

from cdjax.config.loading import shipped_configs
from cdjax.main import main, parse
from cdjax.runtime.files import cache_folder
from tests.support import REPOSITORY, losses, run_cdjax, tiny_flags


def imported_modules(code):
    program = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules)"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=REPOSITORY)
    assert result.returncode == 0, result.stderr
    return set(result.stdout.splitlines()[-1].split())


def test_help_imports_nothing_heavy():
    assert not {"jax", "numpy"} & imported_modules("from cdjax.main import main; main(['train', '--help'])")


@pytest.mark.long
def test_training_imports_neither_torch_nor_tensorflow(scenes, tmp_path):
    modules = imported_modules(
        f"from cdjax.main import main; assert not main({tiny_flags(scenes, tmp_path)})"
    )
    assert "jax" in modules
    assert not {"torch", "tensorflow"} & modules


@pytest.mark.parametrize(
    "arguments", [[], ["fly"], ["train"], ["--config=demo", "--steps=3"], ["--config=demo", "--config.seed"]]
)
def test_wrong_usage_exits_with_2(arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 2


def test_a_value_may_follow_its_flag(capsys):
    assert main(["train", "--config", "demo", "--config.seed", "-4"]) == 1
    assert "seed is -4" in capsys.readouterr().err


@pytest.mark.long
def test_synthetic_scenes_are_labelled_as_such(tmp_path, capsys):
    assert main(tiny_flags("synthetic:", tmp_path, train__steps=1, eval__tile_size=192)) == 0
    assert "on synthetic scenes" in capsys.readouterr().out
    assert "Synthetic data" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_wheel_holds_the_configs_and_the_template(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "-o", tmp_path, REPOSITORY], check=True)
    names = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    assert names >= {
        "cdjax/training/report.html",
        *(f"cdjax/configs/{name}.py" for name in shipped_configs()),
    }


@pytest.mark.slow
def test_the_demo_learns(tmp_path):
    run_cdjax("train", "--config=demo", f"--workdir={tmp_path}")
    assert json.loads((tmp_path / "results.json").read_text())["test"]["iou"] > 0.6


@pytest.mark.slow
def test_fpa_trains_at_full_size_on_real_pairs(shared, tmp_path):
    run_cdjax(
        "--config=configs/fpa_whu.py",
        f"--workdir={tmp_path}",
        f"--config.data.root={shared}/data/samples/cdd",
        "--config.data.labeled_fraction=0.5",
        "--config.model.pretrained=",
        "--config.train.batch_size=2",
        "--config.train.steps=6",
    )
    test = json.loads((tmp_path / "results.json").read_text())["test"]
    assert (test["tp"] + test["fn"], test["fp"] + test["tn"]) == (86_778, 8 * 256 * 256 - 86_778)
    assert losses(tmp_path)[-1][0] == 6


def test_a_tilde_after_an_equals_sign_means_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert parse(["style", "data", "--out=~/style"]).out == tmp_path / "style"
    assert parse(["train", "--config=~/mine.py"]).config == str(tmp_path / "mine.py")
    monkeypatch.setenv("CDJAX_CACHE", "~/kept")
    assert cache_folder() == tmp_path / "kept"
    assert parse(["table", "runs", "--csv=~draft.csv"]).csv.name == "~draft.csv"


def test_a_tilde_that_names_no_user_is_part_of_the_name(capsys):
    assert main(["view", "~a.tif", "~b.tif", "~map.tif"]) == 1
    assert "There is no image ~a.tif" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "missing"),
    [
        (["check", "~scenes"], "~scenes"),
        (["prepare", "~scenes", "--out=~tiles"], "~scenes"),
        (["predict", "~model", "~a.tif", "~b.tif", "--out=~map.tif"], "~model"),
        (["area", "~map.tif"], "~map.tif"),
        (["train", "~scenes", "--workdir=~run"], "~scenes"),
        (["train", "--config=~mine.py"], "~mine.py"),
    ],
)
def test_other_commands_name_a_missing_path_with_a_tilde(arguments, missing, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 1
    assert missing in "".join(capsys.readouterr())

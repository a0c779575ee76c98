"""`predict` on real Dask processes, all on loopback."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import cdjax
from cdjax.cluster import worker
from cdjax.imagery.bands import RGB
from cdjax.inference.jobs import plan_jobs
from cdjax.inference.predictor import Predictor
from cdjax.inference.saved import SavedModel
from cdjax.main import main
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import initialize
from cdjax.runtime.clusters import visible_gpus
from tests.support import draw_pair, run_cdjax, save_raster, start_cdjax

PAIRS = 8


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    root = tmp_path_factory.mktemp("province")
    for number in range(PAIRS):
        for date, image in zip("AB", draw_pair(number, 400, 260), strict=False):
            save_raster(root / date / f"{number}.tif", image)
    SavedModel(Predictor(LiteFPN(), RGB, 1, 64), initialize(LiteFPN(), 0, 3), 0.5).save(root / "model")
    cdjax.load(root).write(root / "A", root / "B", root / "alone", probability=root / "alone_p")
    return root


@pytest.fixture
def site(originals, tmp_path):
    return shutil.copytree(originals, tmp_path / "site")


def command(site, *flags):
    return "predict", site, site / "A", site / "B", f"--out={site}/maps", f"--probability={site}/p", *flags


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != worker.RECORDS}


def times(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("[0-9].tif")}


def assert_as_one_process(site):
    assert contents(site / "maps") == contents(site / "alone")
    assert contents(site / "p") == contents(site / "alone_p")


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def test_a_killed_command_goes_on_and_a_damaged_scene_is_named(site):
    whole = (site / "B/5.tif").read_bytes()
    (site / "B/5.tif").write_bytes(whole[:5000])
    process = start_cdjax(*command(site, "--workers=1"))
    wait_until(lambda: len(list(site.glob("maps/.cdjax/[!.]*"))) >= 2 or process.poll() is not None)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    done = [json.loads(path.read_text())["pair"] + ".tif" for path in site.glob("maps/.cdjax/[!.]*")]
    made = {name: times(site / "maps")[name] for name in done}
    assert 2 <= len(made) < PAIRS - 1

    output, errors = run_cdjax(*command(site, "--workers=2"), status=1)
    assert f"in {PAIRS - 1} pairs" in output
    assert errors.splitlines()[-1].startswith(f"5: {site}/B/5.tif is damaged")
    assert times(site / "maps").items() > made.items()
    assert contents(site / "maps") == {
        name: its for name, its in contents(site / "alone").items() if name != "5.tif"
    }


def test_a_cluster_outlives_a_killed_worker(site, tmp_path):
    def dask(*arguments):
        flags = [
            "--host=127.0.0.1",
            "--no-dashboard",
            "--dashboard-address=127.0.0.1:0",
            f"--scheduler-file={file}",
        ]
        process = subprocess.Popen([sys.executable, "-m", "dask", *arguments, *flags], cwd=tmp_path)
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    file, alone = tmp_path / "scheduler.json", ("worker", "--nthreads=1", "--no-nanny")
    with contextlib.ExitStack() as stack:
        dask("scheduler", "--port=0")
        first = dask(*alone)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        process = start_cdjax(*command(site, f"--scheduler={json.loads(file.read_text())['address']}"))
        stack.callback(process.kill)
        wait_until(lambda: len(times(site / "maps")) >= 2 and any(site.glob("maps/.partial*")))
        first.kill()
        assert len(times(site / "maps")) < PAIRS
        dask(*alone)
        output, errors = process.communicate(timeout=200)
    assert process.returncode == 0, errors
    assert f"in {PAIRS} pairs" in output
    assert_as_one_process(site)


@pytest.mark.parametrize("change", ["nothing", "model", "flag", "input", "output", "record"])
def test_a_map_is_made_again_if_anything_behind_it_has_changed(site, monkeypatch, change):
    monkeypatch.setattr("cdjax.progress.set_quiet", lambda quiet: None)
    model, options = site / "model", {"threshold": None, "min_area": 0, "bbox": None}

    def was_finished():
        recipe = worker.Recipe((str(model),), worker.digest_of([str(model)]), options)
        return worker.map_pair(
            recipe, plan_jobs(site / "A", site / "B", {"out": site / "maps"})[0]
        ).was_finished

    assert not was_finished()
    match change:
        case "model":
            (model / "model.json").write_text(
                json.dumps(json.loads((model / "model.json").read_text()) | {"threshold": 0.1})
            )
        case "flag":
            options["min_area"] = 500
        case "input":
            save_raster(site / "B/0.tif", np.flip(draw_pair(0, 400, 260)[1], 0))
        case "output":
            (site / "maps/0.tif").unlink()
        case "record":
            next(site.glob("maps/.cdjax/*")).write_text("{")
    assert (was_finished(), was_finished()) == (change == "nothing", True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--workers=0", "Give 1 or more"), ("--workers=1 --overlap=-1", "The overlap is -1")],
)
def test_a_mistake_is_found_before_any_worker_starts(site, capsys, flags, message):
    assert main(list(map(str, command(site, *flags.split())))) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_local_workers_share_out_the_visible_gpus(monkeypatch):
    from cdjax.cluster.client import _connected

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert visible_gpus() == ["3", "5"]
    with _connected(2, None) as client:
        assert sorted(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["3", "5"]

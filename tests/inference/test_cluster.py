"""`predict` on real Dask processes, all on loopback."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import dask.config
import numpy as np
import pytest

import cdjax
from cdjax.imagery.bands import RGB
from cdjax.inference import cluster
from cdjax.inference.saved import SavedModel
from cdjax.inference.scenes.jobs import plan_jobs
from cdjax.inference.tiles.predictor import Predictor
from cdjax.main import main
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import initialize
from cdjax.runtime.clusters import visible_gpus
from tests.support import (
    draw_pair,
    ground_box,
    run_cdjax,
    save_raster,
    save_shapes,
    start_cdjax,
    start_scheduler,
    wait_until,
)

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
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != cluster.RECORDS}


def times(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("[0-9].tif")}


def assert_as_one_process(site):
    assert contents(site / "maps") == contents(site / "alone")
    assert contents(site / "p") == contents(site / "alone_p")


@pytest.mark.long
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


@pytest.mark.long
def test_a_cluster_outlives_a_killed_worker(site, tmp_path):
    with contextlib.ExitStack() as stack:
        address, start_worker = start_scheduler(stack, tmp_path)
        first = start_worker()
        process = start_cdjax(*command(site, f"--scheduler={address}"))
        stack.callback(process.kill)
        wait_until(lambda: len(times(site / "maps")) >= 2 and any(site.glob("maps/.partial*")))
        first.kill()
        assert len(times(site / "maps")) < PAIRS
        start_worker()
        output, errors = process.communicate(timeout=200)
    assert process.returncode == 0, errors
    assert f"in {PAIRS} pairs" in output
    assert_as_one_process(site)


@pytest.mark.parametrize(
    "change", ["nothing", "model", "flag", "input", "output", "record", "swap", "version"]
)
def test_a_map_is_made_again_if_anything_behind_it_has_changed(site, monkeypatch, change):
    model, options = site / "model", {"threshold": None, "min_area": 0, "bbox": None}

    def was_finished():
        recipe = cluster.Recipe((str(model),), cluster.digest_of([str(model)]), options)
        return cluster.map_pair(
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
        case "swap":
            for date in "AB":
                os.utime(site / date / "0.tif", ns=(0, 0))
            assert not was_finished()
            assert (site / "A/0.tif").stat().st_size == (site / "B/0.tif").stat().st_size
            for old, new in ("AC", "BA", "CB"):
                (site / old).rename(site / new)
        case "version":
            monkeypatch.setattr(cluster, "__version__", "99")
        case "record":
            next(site.glob("maps/.cdjax/*")).write_text("{")
    assert (was_finished(), was_finished()) == (change == "nothing", True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--workers=0", "Give 1 or more"),
        ("--workers=1 --overlap=-1", "The overlap is -1"),
        ("--workers=1 --regularize", "Add --polygons"),
        ("--scheduler=", "Give an address"),
    ],
)
def test_a_mistake_is_found_before_any_worker_starts(site, capsys, flags, message):
    assert main(list(map(str, command(site, *flags.split())))) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_an_area_of_interest_that_a_gis_is_editing_makes_the_map_again(site):
    aoi = save_shapes(site / "aoi.gpkg", [ground_box(0, 0, 60, 60), ground_box(100, 100, 160, 160)])
    models, options = (str(site),), {"threshold": 0, "min_area": 0, "bbox": None, "aoi": str(aoi)}
    recipe = cluster.Recipe(models, cluster.digest_of(models), options)
    job = plan_jobs(site / "A", site / "B", {"out": site / "maps"})[0]
    gis = "import sqlite3, sys\nfile = sqlite3.connect(sys.argv[1])\n"
    gis += "for line in sys.stdin: print(file.executescript(line))"
    with subprocess.Popen([sys.executable, "-uc", gis, aoi], stdin=-1, stdout=-1, text=True) as in_qgis:

        def execute(statements):
            print(statements, file=in_qgis.stdin, flush=True)
            assert in_qgis.stdout.readline()

        execute("pragma journal_mode = wal; select * from aoi")
        assert cluster.map_pair(recipe, job).summary.changed_pixels == 2 * 60 * 60
        execute("delete from aoi where fid = 2")
        assert cluster.map_pair(recipe, job).summary.changed_pixels == 60 * 60
        assert cluster.map_pair(recipe, job).was_finished


@pytest.mark.parametrize("flags", [(), ("--workers=1",)])
@pytest.mark.parametrize("pairs", [1, PAIRS])
def test_an_area_of_interest_outside_every_pair_is_refused(site, capsys, flags, pairs):
    for path in site.glob("[AB]/*.tif"):
        if int(path.stem) >= pairs:
            path.unlink()
    aoi = save_shapes(site / "aoi.gpkg", [ground_box(900, 900, 960, 960)])
    assert main(list(map(str, command(site, f"--aoi={aoi}", *flags)))) == 1
    assert "lies outside" in capsys.readouterr().err and not (site / "maps").exists()


@pytest.mark.parametrize(("protocol", "remedy"), [("tls", "distributed.comm.tls"), ("tpc", "the address")])
def test_a_scheduler_that_cannot_be_used_gets_one_line(site, capsys, protocol, remedy):
    with socket.create_server(("127.0.0.1", 0)) as own:
        address = f"{protocol}://127.0.0.1:{own.getsockname()[1]}"
        assert main(list(map(str, command(site, f"--scheduler={address}")))) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert address in line and remedy in line


@pytest.mark.long
def test_only_the_scene_that_kills_its_worker_has_no_map(monkeypatch):
    from cdjax.runtime import workers

    def work(job):
        time.sleep(0.1)  # So that the worker is handed the next ones meanwhile.
        return os._exit(1) if job == 4 else job

    monkeypatch.setattr(workers, "_IN_FLIGHT", 3)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        workers.Workers(1, None).running(work, list(range(8))) as running,
    ):
        outcomes = dict(running)
    assert "ended each worker" in outcomes.pop(4)
    assert outcomes == {job: job for job in (0, 1, 2, 3, 5, 6, 7)}


@pytest.mark.long
def test_local_workers_share_out_the_visible_gpus(monkeypatch):
    from cdjax.runtime.workers import _connected

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert visible_gpus() == ["3", "5"]
    with _connected(2, None) as client:
        assert sorted(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["3", "5"]

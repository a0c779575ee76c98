"""Runs of the command line that are signalled, killed, or spread over several devices."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy

from tests.support import TINY_CONFIG, losses, run_cdjax, start_cdjax, tiny_flags, wait_for_step

pytestmark = pytest.mark.long

LONG = {"train__steps": 300, "train__checkpoint_every": 50, "eval__every": 40}


@pytest.fixture(scope="module")
def unbroken(scenes, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("unbroken")
    run_cdjax(*tiny_flags(scenes, workdir, **LONG))
    return workdir


def start_and_reach(step, flags, workdir):
    process = start_cdjax(*flags)
    wait_for_step(step, process, workdir)
    return process


def assert_same_run(workdir, unbroken):
    assert losses(workdir) == losses(unbroken)
    for name in ("weights.safetensors", "model.json"):
        assert (workdir / "model" / name).read_bytes() == (unbroken / "model" / name).read_bytes()


def test_a_killed_run_resumes_exactly_with_other_workers(scenes, unbroken, tmp_path):
    # Saves run in the background, but each waits for the one before. So past the second, the first is whole.
    process = start_and_reach(125, tiny_flags(scenes, tmp_path, **LONG, data__workers=1), tmp_path)
    process.kill()
    process.communicate(timeout=60)  # The pipes close only once the orphaned worker has ended too.
    assert not (tmp_path / "results.json").exists()
    _, errors = run_cdjax(*tiny_flags(scenes, tmp_path, **LONG, data__workers=2))
    assert "Resuming from step" in errors
    assert_same_run(tmp_path, unbroken)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "SIGINT"])
def test_a_signal_to_the_process_group_saves_the_current_step(scenes, unbroken, tmp_path, number):
    flags = tiny_flags(scenes, tmp_path, **{**LONG, "train__checkpoint_every": 1000})
    process = start_and_reach(45, [*flags, "--config.data.workers=1"], tmp_path)
    os.killpg(process.pid, number)
    _, errors = process.communicate(timeout=60)
    last_step = losses(tmp_path)[-1][0]
    assert process.returncode == 128 + number
    assert f"saved step {last_step}." in errors
    assert "Traceback" not in errors
    assert f"Resuming from step {last_step}." in run_cdjax(*flags)[1]
    assert_same_run(tmp_path, unbroken)


@pytest.mark.parametrize("method", ["fpa", pytest.param("mean_teacher", marks=pytest.mark.slow)])
def test_two_and_four_devices_train_the_model_of_one(scenes, tmp_path, method):
    runs = []
    for devices in (1, 2, 4):
        workdir = tmp_path / str(devices)
        run_cdjax(*tiny_flags(scenes, workdir, method__name=method, train__steps=8), devices=devices)
        results = json.loads((workdir / "results.json").read_text())
        assert results["devices"]["count"] == devices
        assert sum(results["test"][count] for count in ("tp", "fp", "fn", "tn")) == 3 * 40 * 48
        runs.append((losses(workdir), safetensors.numpy.load_file(workdir / "model" / "weights.safetensors")))
    (expected_losses, expected_weights), *others = runs
    for its_losses, its_weights in others:
        np.testing.assert_allclose(its_losses, expected_losses, rtol=1e-4)
        for name, tensor in expected_weights.items():
            np.testing.assert_allclose(its_weights[name], tensor, atol=1e-4)


@pytest.mark.slow
def test_batch_norm_over_groups_of_devices_trains_as_with_one_device_for_each_group(scenes, tmp_path):
    runs = []
    for devices, group in [(4, 2), (2, 1), (2, 2)]:
        workdir = tmp_path / f"{devices}-{group}"
        keys = {"method__name": "supervised", "train__steps": 8, "train__norm_devices": group}
        run_cdjax(*tiny_flags(scenes, workdir, **keys), devices=devices)
        runs.append(losses(workdir))
    np.testing.assert_allclose(runs[0], runs[1], rtol=1e-4)
    assert not np.allclose(runs[0], runs[2], rtol=1e-4)


def test_a_batch_that_the_devices_cannot_share_is_refused(scenes, tmp_path):
    _, errors = run_cdjax(*tiny_flags(scenes, tmp_path, train__batch_size=6), devices=4, status=1)
    assert errors == "cdjax: train.batch_size is 6, which 4 devices cannot share. Use 4 or 8.\n"


def test_a_script_without_a_main_guard_is_told_so_instead_of_hanging(scenes, tmp_path):
    config = f"cdjax.load_config({str(TINY_CONFIG)!r}, {{'data.root': {str(scenes)!r}, 'data.workers': 1}})"
    (tmp_path / "script.py").write_text(f"import cdjax\ncdjax.train({config}, 'run')")
    result = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, timeout=300)
    assert result.returncode == 1
    assert b"if __name__ ==" in result.stderr.splitlines()[-1]

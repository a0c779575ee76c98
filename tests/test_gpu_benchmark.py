"""The GPU benchmark's frame, with parts that compute nothing."""

import os
import subprocess
import sys
import time

import filelock
import pytest

from experiments.bench.gpu import __main__ as bench
from experiments.bench.gpu import needs, parts, targets
from experiments.bench.gpu.results import Results
from tests.support import REPOSITORY

FAKE_PARTS = """
import fcntl, subprocess

def step(setting, name, ms):
    with (setting.workdir / "order").open("a") as file:
        print(name, file=file)
    yield {"ms": ms}
    if (setting.workdir / f"{name}.fails").exists():
        raise RuntimeError("on purpose")
    if (setting.workdir / f"{name}.hangs").exists():
        with (setting.workdir / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            child = subprocess.Popen(["sleep", "60"], stdout=lock)
        (setting.workdir / "hanging").touch()
        child.wait()
"""
STEPS = {"dpt": 10, "dpt_torch": 15, "fpa": 30, "fpa_torch": 45}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the four steps on a machine with that GPU, and returns the status and the parts that began."""
    (tmp_path / "fake").mkdir()
    (tmp_path / "fake/steps.py").write_text(FAKE_PARTS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    for name, ms in STEPS.items():
        monkeypatch.setitem(parts.PARTS, name, parts.Part("steps:step", 0, (name, ms), package="fake"))

    def run(*flags, device="H100"):
        monkeypatch.setattr(needs, "machine", lambda setting: {"device": device})
        (tmp_path / "order").write_text("")
        status = bench.main([f"--workdir={tmp_path}", "--only", *STEPS, *flags])
        return status, (tmp_path / "order").read_text().split()

    return run


def test_it_survives_a_failing_part_and_repeats_only_that(run, tmp_path, capsys):
    (tmp_path / "dpt_torch.fails").touch()
    assert run() == (1, list(STEPS))
    printed = capsys.readouterr().out
    assert "on purpose" in printed
    assert "at its best | 1.5 | at least 1 | 1.4 | aim met |" in printed  # Saved before the failure.
    assert "The FPA step, likewise | 1.5 | at least 1.6 | 2.2 | MISSED |" in printed
    assert "ISNet's step, likewise |  | at least 1 | 1.5 | not run |" in printed
    (tmp_path / "dpt_torch.fails").unlink()
    assert run() == (0, ["dpt_torch"])
    assert run() == (0, [])


def test_other_code_or_another_gpu_starts_anew(run, monkeypatch):
    assert run("--only", "dpt") == (0, ["dpt"])
    assert run("--only", "dpt", device="H200") == (0, ["dpt"])
    monkeypatch.setattr(bench, "code_digest", lambda: "changed")
    assert run("--only", "dpt") == (0, ["dpt"])


def test_a_part_that_hangs_twice_goes_last_and_leaves_no_process(run, tmp_path, monkeypatch):
    def wait_until_it_hangs(process, seconds=None, wait=subprocess.Popen.wait):
        while seconds and process.poll() is None:
            if (tmp_path / "hanging").exists():
                monkeypatch.setattr(bench.time, "monotonic", lambda: now() + 10**6)
                raise subprocess.TimeoutExpired("part", seconds)
            time.sleep(0.01)
        return wait(process)

    now = time.monotonic
    monkeypatch.setattr(subprocess.Popen, "wait", wait_until_it_hangs)
    (tmp_path / "dpt.hangs").touch()
    for expected in (["dpt"], ["dpt"], ["fpa", "dpt"]):
        monkeypatch.setattr(bench.time, "monotonic", now)
        assert run("--only", "dpt", "fpa", "--minutes=9") == (3, expected)
        with filelock.FileLock(tmp_path / "lock", timeout=20):  # The part's child held it.
            (tmp_path / "hanging").unlink()


def test_half_a_line_costs_no_other_result(tmp_path):
    results = Results(tmp_path / "results.jsonl", {"device": "H100"})
    results.add("dpt", "measured", {"ms": 10})
    with results.path.open("a") as file:
        file.write('\n{"part": "dp')
    results.add("dpt", "done", {"part_s": 1})
    assert (results.state("dpt"), results.figures("dpt")) == ("done", {"ms": 10, "part_s": 1})


def test_a_rehearsals_table_has_no_figure(tmp_path):
    results = Results(tmp_path / "rehearsal.jsonl", {})
    results.add("quick", "measured", {"cold_whole_s": 33})
    assert "| 33 | at most 120 | 45 | aim met |" in targets.report(results, rehearses=False)
    assert "|  | at most 120 | 45 | rehearsed |" in targets.report(results, rehearses=True)
    results.add("parity", "measured", {"failed": 1})
    assert "parity tests |  | at most 0 |  | FAILED |" in targets.report(results, rehearses=True)


def test_all_missing_inputs_are_named_before_any_part_runs(run, tmp_path):
    with pytest.raises(SystemExit) as refusal:
        run(f"--inputs={tmp_path}", "--only", "dpt", "parity", "best")
    *problems, remedy = str(refusal.value).splitlines()
    for name in ("parity", "dinov2-small", "LEVIR-50", "CLCD"):
        assert sum(f"{name} is missing" in line or f"{name} are missing" in line for line in problems) == 1
    assert remedy == "To go on without: --only dpt"
    assert not (tmp_path / "order").read_text()


def python(*arguments, **variables):
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "", **variables}
    command = [sys.executable, "-m", *arguments]
    return subprocess.run(command, cwd=REPOSITORY, env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_a_cpu_is_refused(tmp_path):
    process = python("experiments.bench.gpu", f"--workdir={tmp_path}")
    assert (process.returncode, list(tmp_path.iterdir())) == (1, [])
    assert "JAX has no GPU" in process.stderr


@pytest.mark.slow
def test_a_skip_is_a_failure_on_a_gpu(tmp_path):
    test = "tests/parity/test_backbones.py::test_efficientnet_lite0_with_its_imagenet_weights"
    process = python("pytest", test, CDJAX_TEST_GPU="rehearsal", CDJAX_TEST_SHARED=str(tmp_path), CI="")
    assert process.returncode == 1
    assert "No test may skip on a GPU" in process.stdout

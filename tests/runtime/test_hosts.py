"""Runs of several processes on the loopback interface, and how a process decides that it is one of them."""

import json
import signal
import socket
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from cdjax.main import main
from cdjax.runtime import devices, hosts
from tests.support import losses, run_cdjax, start_cdjax, tiny_flags, wait_for_step

pytestmark = pytest.mark.long

# With some seeds, rounding tips a ReLU or a pseudo-label, and the runs then drift apart.
RUN = {
    "seed": 1,
    "method__name": "fpa",
    "train__steps": 120,
    "eval__every": 40,
    "optimizer__learning_rate": 0.01,
}


@pytest.fixture
def start():
    """Starts a host with two devices for each list of flags."""
    started = []

    def start(*flags):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            cluster = [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", f"--hosts={len(flags)}"]
        for index, own in enumerate(flags):
            started.append(start_cdjax(*own, *cluster, f"--host-index={index}", devices=2))
        return started[-len(flags) :]

    yield start
    for process in started:
        process.kill()


def ending(process, status):
    output, errors = process.communicate(timeout=300)
    assert process.returncode == status, errors
    assert "Traceback" not in errors
    return output, errors


@pytest.fixture(scope="module")
def alone(scenes, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("alone")
    run_cdjax(*tiny_flags(scenes, workdir, **RUN))
    return workdir


def assert_same_run(workdir, alone):
    np.testing.assert_allclose(losses(workdir), losses(alone), rtol=1e-4)
    ours, theirs = (json.loads((each / "results.json").read_text())["test"] for each in (workdir, alone))
    assert ours["tp"] + ours["fn"] == theirs["tp"] + theirs["fn"] == 3 * 320
    assert ours["fp"] + ours["tn"] == theirs["fp"] + theirs["tn"] == 3 * (40 * 48 - 320)
    assert abs(ours["tp"] - theirs["tp"]) <= 2


def test_two_hosts_stop_together_and_train_the_model_of_one(scenes, alone, start, tmp_path):
    """The second host's workdir stays unmade: hosts need no file system in common."""
    flags = [tiny_flags(scenes, tmp_path / name, **RUN) for name in ("lead", "other")]
    lead, other = start(*flags)
    wait_for_step(12, lead, tmp_path / "lead")
    other.send_signal(signal.SIGTERM)
    endings = [ending(process, 128 + signal.SIGTERM)[1] for process in (lead, other)]
    last_step = losses(tmp_path / "lead")[-1][0]
    assert all(f"saved step {last_step}." in errors for errors in endings)

    (said, progress), (other_said, other_progress) = (ending(process, 0) for process in start(*flags))
    assert f"Resuming from step {last_step}." in progress
    assert "Test IoU" in said
    assert "IoU" not in other_said + other_progress
    assert not (tmp_path / "other").exists()
    assert json.loads((tmp_path / "lead" / "results.json").read_text())["devices"]["hosts"] == 2
    assert_same_run(tmp_path / "lead", alone)


def test_a_killed_host_ends_the_other_and_the_run_resumes_on_one(scenes, alone, start, tmp_path):
    flags = tiny_flags(scenes, tmp_path, **RUN)
    lead, other = start(flags, flags)
    wait_for_step(12, lead, tmp_path)
    other.kill()
    assert "Lost contact with another host" in ending(lead, 1)[1].splitlines()[-1]
    assert "Resuming from step" in run_cdjax(*flags)[1]
    assert_same_run(tmp_path, alone)


@pytest.mark.slow
def test_a_killed_lead_ends_the_other(scenes, start, tmp_path):
    flags = tiny_flags(scenes, tmp_path, **RUN)
    lead, other = start(flags, flags)
    wait_for_step(12, lead, tmp_path)
    lead.kill()
    _, errors = other.communicate(timeout=150)
    assert other.returncode != 0
    assert "Lost contact with another host" in errors or "another task died" in errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("--config.data.root=nowhere", "On host 1: There is no data folder"),
        ("--config.seed=1", "hosts differ"),
    ],
)
def test_the_mistake_of_one_host_ends_all(scenes, start, tmp_path, mistake, message):
    flags = tiny_flags(scenes, tmp_path)
    for process in start(flags, [*flags, mistake]):
        assert message in ending(process, 1)[1]


@pytest.mark.parametrize(
    ("environment", "joins"),
    [
        ({}, False),
        ({"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4"}, False),  # A batch script, without srun.
        ({"SLURM_STEP_NUM_TASKS": "1"}, False),
        ({"SLURM_STEP_NUM_TASKS": "8"}, True),
        ({"TPU_WORKER_HOSTNAMES": "localhost"}, False),
        ({"TPU_WORKER_HOSTNAMES": "worker-0,worker-1"}, True),
    ],
)
def test_only_a_process_of_a_cluster_looks_for_one(monkeypatch, environment, joins):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda **arguments: calls.append(arguments))
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    hosts.join()
    assert len(calls) == joins


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--hosts=2"], "Give all three"),
        (["--coordinator=localhost", "--hosts=2", "--host-index=0"], "Give HOST:PORT"),
        (["--coordinator=localhost:1", "--hosts=2", "--host-index=2"], "Number the hosts from 0"),
    ],
)
def test_a_cluster_that_cannot_be_is_refused(scenes, tmp_path, capsys, flags, message):
    assert main([*tiny_flags(scenes, tmp_path), *flags]) == 1
    assert message in capsys.readouterr().err


def test_a_run_on_another_hosts_disk_is_not_started_afresh(scenes, alone, start, tmp_path):
    for process in start(tiny_flags(scenes, tmp_path, **RUN), tiny_flags(scenes, alone, **RUN)):
        assert f"lies on {socket.gethostname()}, and the lead is now" in ending(process, 1)[1]
    assert not (tmp_path / "config.json").exists()


def test_several_hosts_keep_no_compile_cache_of_their_own(monkeypatch):
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setitem(jax.config._value_holders, "jax_compilation_cache_dir", SimpleNamespace(value=None))
    monkeypatch.setattr(jax.config, "update", lambda *setting: settings.append(setting))
    settings = []
    devices.enable_compile_cache()
    assert not settings
    monkeypatch.setattr(jax, "process_count", lambda: 1)
    devices.enable_compile_cache()
    assert settings

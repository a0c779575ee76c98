"""Where a scheduler, a shell or an accelerator differs from a laptop."""

import os
import signal
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest

import cdjax
from cdjax.config.schema import to_settings
from cdjax.imagery.bands import RGB
from cdjax.methods import METHODS
from cdjax.models.network import initialize
from cdjax.models.ops.lowering import lowering
from cdjax.runtime import clusters, devices, hosts
from cdjax.runtime.cores import usable_cores
from cdjax.runtime.devices import compile_for
from cdjax.training.compiling import batch_shapes
from cdjax.training.log import read_log
from tests import support


def learner_and_batch(**keys):
    settings = to_settings(cdjax.load_config(support.TINY_CONFIG, {"data.root": "none", **keys}))
    return settings.learner(RGB, 10, "tpu"), batch_shapes(settings, 1)


@pytest.mark.parametrize(
    ("visible", "tasks", "task", "per_task", "expected"),
    [
        ("0,1,2,3", "4(x2)", 2, "", [2]),  # --gpus-per-node=4 --ntasks-per-node=4
        ("0", "4(x2)", 3, "1", [0]),  # --gpus-per-task=1
        ("0,1,2,3", "4(x2)", 3, "1", [3]),  # The same with --gpu-bind=none
        ("0,1", "2(x2)", 1, "a100:2", [0, 1]),
        ("0,1,2,3", "1(x2)", 0, "", [0, 1, 2, 3]),  # One task a node.
        ("4,5,6,7", "4,2", 1, "", [2, 3]),
    ],
)
def test_slurms_tasks_use_every_gpu_once(monkeypatch, visible, tasks, task, per_task, expected):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda **arguments: calls.append(arguments))
    names = ("STEP_NUM_TASKS", "NODEID", "STEP_TASKS_PER_NODE", "LOCALID", "GPUS_PER_TASK")
    for name, value in zip(names, (8, 1, tasks, task, per_task), strict=True):
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    hosts.join()
    assert calls[0]["local_device_ids"] == expected


def test_a_tpu_vm_whose_notebook_has_used_jax_trains(scenes, tmp_path, monkeypatch):
    jax.devices()
    monkeypatch.setattr(clusters, "_has_tpu", lambda: True)
    # Should JAX ever not refuse first, nothing may look for a cloud.
    monkeypatch.setattr(
        "jax._src.distributed.global_state.initialize", lambda *_, **__: pytest.fail("joined")
    )
    assert support.train(scenes, tmp_path, train__steps=2)["steps"] == 2


def test_only_the_cores_of_this_process_count(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {3, 4}, raising=False)
    assert usable_cores() == 2


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_float32_is_real_float32_on_an_accelerator(precision):
    learner, batch = learner_and_batch(**{"train.precision": precision})
    with lowering("accelerator"):
        text = (
            jax.jit(learner.step)
            .trace(learner.state_shapes(), batch)
            .lower(lowering_platforms=("tpu",))
            .as_text()
        )
    convolutions = [line for line in text.splitlines() if "stablehlo.convolution" in line]
    assert {"HIGHEST" in line for line in convolutions} == {precision == "float32"}


@pytest.mark.parametrize("method", METHODS)
def test_initial_weights_need_no_callback_and_are_those_of_one(monkeypatch, method):
    learner, _ = learner_and_batch(**{"method.name": method})
    callback, calls = jax.pure_callback, []

    def state():
        return learner.initial_state(initialize(learner.network, 3, len(RGB)), 3)

    def watched(function, *arguments):
        return callback(lambda *values: calls.append(1) or function(*values), *arguments)

    monkeypatch.setattr(jax, "pure_callback", watched)
    direct = jax.device_get(state())
    assert not calls
    if method in ("rcr", "prior_guided"):
        np.testing.assert_equal(direct, jax.device_get(jax.jit(state)()))
        assert calls


@pytest.mark.long
def test_a_hang_up_with_stderr_closed_saves_the_run(scenes, tmp_path):
    flags = support.tiny_flags(
        scenes, tmp_path, train__steps=5000, train__checkpoint_every=5000, eval__every=20
    )
    inherited = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The tests themselves may run under nohup.
    process = support.start_cdjax(*flags)
    signal.signal(signal.SIGHUP, inherited)
    process.stderr.close()
    support.wait_for_step(45, process, tmp_path)
    process.send_signal(signal.SIGHUP)
    assert process.wait(timeout=60) == 128 + signal.SIGHUP
    assert (tmp_path / "checkpoints" / str(support.losses(tmp_path)[-1][0])).is_dir()


def test_a_closed_stdout_ends_quietly(scenes):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "cdjax.main", "check", scenes, "--json"]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, cwd=support.REPOSITORY)
    assert (result.returncode, result.stderr) == (128 + signal.SIGPIPE, b"")


@pytest.mark.long
def test_the_mean_loss_spans_the_steps_between_lines_across_a_stop(scenes, tmp_path):
    support.train(scenes, tmp_path / "each")
    support.train(scenes, workdir := tmp_path / "some", train__log_every=8)
    (workdir / "results.json").unlink()
    (workdir / "checkpoints/24").rename(tmp_path / "gone")
    support.train(scenes, workdir, train__log_every=8)
    means = [line["mean_loss"] for line in read_log(workdir / "metrics.jsonl") if "loss" in line]
    np.testing.assert_allclose(means, np.array(support.losses(tmp_path / "each"))[:, 1].reshape(3, 8).mean(1))


@pytest.mark.long
def test_validation_in_bfloat16_scores_nearly_alike(scenes, tmp_path):
    exact, rough = (
        support.train(scenes, tmp_path / each, eval__precision=each) for each in ("float32", "bfloat16")
    )
    logs = [read_log(tmp_path / each / "metrics.jsonl") for each in ("float32", "bfloat16")]
    curves = [[line["val_iou"] for line in log if "val_iou" in line] for log in logs]
    assert curves[0] != curves[1]
    assert rough["val"]["iou"] == pytest.approx(exact["val"]["iou"], abs=0.02)


def test_a_compiler_that_lacks_an_option_does_without():
    """A CPU's compiler stands in for a later TPU compiler."""
    assert compile_for("tpu", jax.jit(lambda value: value + 1).lower(1))(2) == 3


def test_a_compiler_that_refuses_some_options_keeps_the_others(monkeypatch):
    kept = {"xla_cpu_prefer_vector_width": 128}
    monkeypatch.setitem(devices._OPTIONS, "cpu", {"xla_gone": True, "xla_cpu_scheduler_type": "GONE"} | kept)
    lowered = mock.Mock(wraps=jax.jit(lambda value: value + 1).lower(1))
    assert compile_for("cpu", lowered)(2) == 3
    lowered.compile.assert_called_with(kept)

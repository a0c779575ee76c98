"""What every method promises."""

import dataclasses
import json
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
import safetensors.numpy
from jax.flatten_util import ravel_pytree

from cdjax.methods import METHODS
from cdjax.training.log import read_log
from cdjax.training.step import Learner
from tests import support
from tests.methods.support import clock, make_batch, model

pytestmark = pytest.mark.long

EVERY_PART = {
    f"method__adasemicd__{key}": value
    for key, value in {
        **dict.fromkeys(["self_adaptive_threshold", "gaussian_weights"], True),
        **dict.fromkeys(["adaptive_operations", "adaptive_strength", "adaptive_cutmix"], True),
        "fairness_weight": 0.01,
    }.items()
}
RUNS = {name: {"method__name": name} for name in METHODS} | {
    "every_part": {"method__name": "adasemicd", "train__unlabeled_batch_size": 6, **EVERY_PART}
}
RUNS["prior_guided"] |= {f"method__prior_guided__{key}_weight": 1.0 for key in ("feature", "source")}
SHORT = {"train__steps": 6, "train__checkpoint_every": 3, "eval__every": 3}

each_run = pytest.mark.parametrize("run", RUNS)


def gradients(method, student, batch):
    def loss(params, heads):
        moved = dataclasses.replace(student, variables={**student.variables, "params": params}, heads=heads)
        return method.loss(moved, method.initial_state(student.variables), batch, clock(50)).loss

    return jax.grad(loss, (0, 1))(student.variables["params"], student.heads)


@pytest.mark.parametrize("name", METHODS)
def test_batches_with_nothing_to_learn_from_give_finite_gradients(name):
    method, batch = METHODS[name](), make_batch(unlabeled=3)
    student = model(0, method)

    @jax.jit
    def of(bias, label, valid):
        variables = jax.tree.map(lambda leaf: leaf, student.variables)
        variables["params"]["classifier"]["bias"] = bias
        biased = dataclasses.replace(student, variables=variables)
        traced = jax.tree.map(jax.numpy.asarray, batch)._replace(label=label, valid=valid)
        return ravel_pytree(gradients(method, biased, traced))[0]

    doubtful, sure_of_background = np.zeros(2, np.float32), np.array([200, 0], np.float32)
    background, ignored = 0 * batch.label, 0 * batch.label + 255
    assert np.isfinite(of(sure_of_background, background, batch.valid)).all()
    assert np.isfinite(of(doubtful, ignored, batch.valid)).all()
    with_labels_alone = of(doubtful, batch.label, ~batch.valid)
    assert np.isfinite(with_labels_alone).all()
    assert with_labels_alone.any()
    np.testing.assert_array_equal(of(doubtful, ignored, ~batch.valid), 0)


@pytest.fixture(scope="module")
def keys(priors):
    """Each run's config keys."""
    return {
        run: SHORT | own | ({"data__priors": str(priors)} if METHODS[own["method__name"]]().hints else {})
        for run, own in RUNS.items()
    }


@pytest.fixture(scope="module")
def finished(scenes, keys, tmp_path_factory):
    """Each run's workdir, and how often its step was traced."""
    runs, step = {}, Learner.step

    def get(run):
        if run not in runs:
            workdir, traces = tmp_path_factory.mktemp(run), []
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(Learner, "step", lambda *arguments: traces.append(1) or step(*arguments))
                support.train(scenes, workdir, **keys[run])
            runs[run] = workdir, len(traces)
        return runs[run]

    return get


def record(workdir):
    """The log without its timings."""
    timings = ("pairs_per_second", "time_in_")
    lines = read_log(workdir / "metrics.jsonl")
    return [{name: value for name, value in line.items() if not name.startswith(timings)} for line in lines]


def weights(workdir):
    return safetensors.numpy.load_file(workdir / "model" / "weights.safetensors")


@each_run
def test_the_step_compiles_once(finished, run):
    assert finished(run)[1] == 1


@each_run
def test_a_resumed_run_is_exact_and_blind_to_hidden_labels(finished, scenes, keys, run, tmp_path):
    original, _ = finished(run)
    scrambled = shutil.copytree(scenes, tmp_path / "scenes")
    labeled = json.loads((original / "splits.json").read_text())["labeled"]
    hidden = [path for path in (scrambled / "train/label").iterdir() if f"train/{path.stem}" not in labeled]
    assert len(hidden) == 7
    for seed, path in enumerate(hidden):
        support.save_image(path, support.draw_pair([9, seed])[2])

    resumed = shutil.copytree(
        original, tmp_path / "run", ignore=shutil.ignore_patterns("results.json", "6", "model")
    )
    config = json.loads((resumed / "config.json").read_text())
    config["data"]["root"] = str(scrambled)
    (resumed / "config.json").write_text(json.dumps(config))
    support.train(scrambled, resumed, **keys[run])
    assert record(resumed) == record(original)
    np.testing.assert_equal(weights(resumed), weights(original))


MOST_PARTS = ("every_part", "fpa", "rcr", "self_training")


@pytest.mark.parametrize(
    "runs",
    [MOST_PARTS, pytest.param([run for run in RUNS if run not in MOST_PARTS], marks=pytest.mark.slow)],
    ids=["most parts", "the others"],
)
def test_two_devices_train_the_model_of_one(finished, scenes, keys, runs, tmp_path):
    program = (
        "import json, sys; from tests.support import train\n"
        "for run, keys in json.loads(sys.argv[3]).items(): train(sys.argv[1], f'{sys.argv[2]}/{run}', **keys)"
    )
    command = [sys.executable, "-c", program, scenes, tmp_path, json.dumps({run: keys[run] for run in runs})]
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run(command, cwd=support.REPOSITORY, env=environment, check=True, timeout=1500)
    for run in runs:
        one, two = finished(run)[0], tmp_path / run
        assert json.loads((two / "results.json").read_text())["devices"]["count"] == 2
        np.testing.assert_allclose(support.losses(two), support.losses(one), rtol=1e-4, err_msg=run)
        for name, tensor in weights(one).items():
            np.testing.assert_allclose(weights(two)[name], tensor, atol=1e-4, err_msg=f"{run}: {name}")


@each_run
def test_the_run_shows_its_pseudo_labels(finished, run):
    workdir, _ = finished(run)
    logged = set().union(*record(workdir))
    diagnostics = {"kept_changed", "threshold_unchanged", "change_in_labels", "val_pseudo_changed_precision"}
    assert diagnostics & logged == (set() if run == "supervised" else diagnostics)
    assert ('alt="Pseudo-label"' in (workdir / "report.html").read_text()) == (run != "supervised")

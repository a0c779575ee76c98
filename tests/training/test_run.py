"""Whole runs of a tiny network, in this process."""

import dataclasses
import errno
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cdjax
from cdjax.main import main
from cdjax.methods import METHODS
from cdjax.methods.supervised import Supervised
from cdjax.training.log import Log, read_log
from cdjax.training.workdir import Workdir
from tests import support
from tests.support import losses, tiny_flags, train


def saved_steps(workdir):
    return sorted(int(path.name) for path in (workdir / "checkpoints").iterdir() if path.name.isdigit())


def board_losses(workdir):
    events = EventAccumulator(str(workdir / "tensorboard")).Reload().Scalars("loss")
    return [(event.step, event.value) for event in events]


def weights(workdir):
    return (workdir / "model" / "weights.safetensors").read_bytes()


@pytest.fixture(scope="module")
def finished(scenes, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("finished")
    return workdir, train(scenes, workdir)


def test_a_run_learns(scenes, tmp_path):
    assert train(scenes, tmp_path, train__steps=100, train__checkpoint_every=100)["test"]["iou"] > 0.7


def test_a_run_leaves_its_files(finished):
    workdir, results = finished
    assert results == json.loads((workdir / "results.json").read_text())
    assert results["pairs"] == {"labeled": 3, "unlabeled": 7, "val": 3, "test": 3}
    assert results["weights"] == "teacher"
    assert [step for step, _ in losses(workdir)] == list(range(1, 25))
    assert saved_steps(workdir) == [20, 24]
    assert board_losses(workdir) == losses(workdir)


def test_the_model_and_its_threshold_are_the_best_on_val(finished):
    workdir, results = finished
    validations = [line for line in read_log(workdir / "metrics.jsonl") if "val_iou" in line]
    assert [line["step"] for line in validations] == [10, 20, 24]
    best = max(validations, key=lambda line: (line["val_iou"], line["step"]))
    assert (results["step"], results["threshold"], results["val"]["iou"]) == (
        best["step"],
        best["threshold"],
        best["val_iou"],
    )
    assert results["val"]["iou"] >= results["at_threshold_0.5"]["val"]["iou"]


def test_the_saved_model_reproduces_the_test_counts(finished):
    workdir, results = finished
    detector, pairs = cdjax.load(workdir), [support.draw_pair([2, index]) for index in range(3)]
    probability = np.stack([detector.probability(*pair[:2], overlap=0) for pair in pairs])
    truth = np.stack([mask > 0 for *_, mask in pairs])
    for threshold, scores in [
        (detector.threshold, results["test"]),
        (0.5, results["at_threshold_0.5"]["test"]),
    ]:
        counts = np.bincount((2 * truth + (probability > threshold)).ravel(), minlength=4).tolist()
        assert counts == [scores[name] for name in ("tn", "fp", "fn", "tp")]


def test_a_finished_run_is_not_scored_again(finished, scenes):
    workdir, results = finished
    written = (workdir / "results.json").stat().st_mtime_ns
    assert train(scenes, workdir, data__workers=3) == results
    assert (workdir / "results.json").stat().st_mtime_ns == written


def test_another_config_is_refused_with_the_keys_that_differ(finished, scenes):
    with pytest.raises(
        cdjax.UserError, match=r"seed was 0 and is now 1; train\.steps was 24 and is now 30\."
    ):
        train(scenes, finished[0], seed=1, train__steps=30)


@pytest.mark.long
def test_a_second_process_is_refused(scenes, tmp_path):
    with Workdir(tmp_path).locked():
        _, errors = support.run_cdjax(*tiny_flags(scenes, tmp_path), status=1)
    assert "Another process is training" in errors


def test_a_folder_of_other_things_is_not_overwritten(scenes, tmp_path):
    (tmp_path / "model").mkdir()
    with pytest.raises(cdjax.UserError, match="holds model but no cdjax run"):
        train(scenes, tmp_path)


def test_a_failed_save_harms_no_earlier_one(finished, scenes, tmp_path, monkeypatch):
    finalize = ocp.CompositeCheckpointHandler.finalize

    def disk_fills_up(self, directory):
        if directory.name.startswith("15"):
            raise OSError(errno.ENOSPC, "No space left on device")
        finalize(self, directory)

    with monkeypatch.context() as patch:
        patch.setattr(ocp.CompositeCheckpointHandler, "finalize", disk_fills_up)
        with pytest.raises(cdjax.UserError, match=r"Cannot save step 15.*No space left"):
            train(scenes, tmp_path)
    assert saved_steps(tmp_path) == [5, 10]

    with (tmp_path / "metrics.jsonl").open("a") as log:
        log.write('{"step": 16, "lo')
    train(scenes, tmp_path)
    unbroken = finished[0]
    assert weights(tmp_path) == weights(unbroken)
    assert losses(tmp_path) == board_losses(tmp_path) == losses(unbroken)
    assert len(read_log(tmp_path / "metrics.jsonl")) == len(read_log(unbroken / "metrics.jsonl"))


def test_a_damaged_checkpoint_names_the_way_back(finished, scenes, tmp_path):
    workdir = shutil.copytree(finished[0], tmp_path / "run")
    (workdir / "results.json").unlink()
    shutil.rmtree(workdir / "checkpoints" / "24" / "state")
    with pytest.raises(cdjax.UserError, match="Delete its folder 24"):
        train(scenes, workdir)
    shutil.rmtree(workdir / "checkpoints" / "24")
    assert train(scenes, workdir)["test"] == finished[1]["test"]


@dataclasses.dataclass(frozen=True)
class Diverges(Supervised):
    at: int = 7
    in_gradient_only: bool = False

    def loss(self, student, state, batch, clock):
        lesson, fine = super().loss(student, state, batch, clock), clock.step + 1 != self.at
        if self.in_gradient_only:  # The root has an infinite slope at 0.
            return lesson._replace(
                loss=lesson.loss + jnp.sqrt(lesson.loss - jax.lax.stop_gradient(lesson.loss) + fine)
            )
        return lesson._replace(loss=lesson.loss + jnp.where(fine, 0, jnp.nan))


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "symptom"),
    [({}, "The loss is nan at step 7"), ({"at": 10, "in_gradient_only": True}, "not finite after step 10")],
)
def test_divergence_stops_the_run_and_keeps_the_last_good_checkpoint(
    scenes, tmp_path, monkeypatch, options, symptom
):
    monkeypatch.setitem(METHODS, "diverges", Diverges)
    overrides = {f"method.diverges.{key}": value for key, value in options.items()}
    with pytest.raises(cdjax.UserError, match=rf"{symptom}.*of step 5, is kept"):
        train(scenes, tmp_path, method__name="diverges", train__log_every=4, **overrides)
    assert saved_steps(tmp_path) == [5]
    assert not (tmp_path / "results.json").exists()


def test_labels_of_unlabeled_pairs_are_never_opened(finished, scenes, tmp_path):
    copy = shutil.copytree(scenes, tmp_path / "scenes")
    for name in json.loads((finished[0] / "splits.json").read_text())["unlabeled"]:
        (copy / "train" / "label" / f"{name.rpartition('/')[2]}.png").write_bytes(b"not an image")
    train(copy, tmp_path / "run")
    assert weights(tmp_path / "run") == weights(finished[0])

    (tmp_path / "run" / "results.json").unlink()
    support.write_pairs(copy / "test", ["new"], seed=9)
    with pytest.raises(cdjax.UserError, match="its test pairs differ"):
        train(copy, tmp_path / "run")


@pytest.mark.long
def test_epochs_count_the_unlabeled_pairs(scenes, tmp_path):
    results = train(
        scenes,
        tmp_path,
        train__steps=None,
        train__epochs=2,
        train__unlabeled_batch_size=3,
        eval__threshold=0.5,
    )
    assert (results["steps"], results["threshold"]) == (2 * 3, 0.5)


@pytest.mark.parametrize("fault", ["missing", "empty", "corrupt", "key", "method", "weights"])
def test_a_mistake_gets_one_line_and_starts_no_run(scenes, tmp_path, capsys, fault):
    root = tmp_path / "data"
    if fault == "empty":
        root.mkdir()
    elif fault != "missing":
        shutil.copytree(scenes, root)
    if fault == "corrupt":
        image = root / "test" / "B" / "1.png"
        image.write_bytes(image.read_bytes()[:-1000])
    overrides, cause = {
        "missing": ({}, f"no data folder {root}"),
        "empty": ({}, "no image pairs"),
        "corrupt": ({}, "test/B/1.png"),
        "key": ({"data__rot": "x"}, "'data.root'"),
        "method": ({"method__name": "fpb"}, "'fpb'"),
        "weights": ({"model__name": "pspnet", "model__pretrained": "imagenet"}, "cdjax download"),
    }[fault]
    assert main(tiny_flags(root, tmp_path / "run", **overrides)) == 1
    (line,) = [
        line
        for line in capsys.readouterr().err.splitlines()
        if not line.startswith(("First pair:", "Images:"))
    ]
    assert cause in line
    assert not (tmp_path / "run" / "config.json").exists()


@pytest.mark.long
@pytest.mark.parametrize(("name", "what"), [("new", "pairs"), ("0", "labels")])
def test_a_finished_run_notices_that_its_data_has_changed(scenes, tmp_path, name, what):
    data, keys = (
        shutil.copytree(scenes, tmp_path / "data"),
        {"train__steps": 1, "data__labeled_fraction": 1.0},
    )
    results = support.train(data, tmp_path / "run", **keys)
    support.write_pairs(data / "train", [name], height=50)
    with pytest.raises(cdjax.UserError, match=f"has changed since the run.*{what} differ"):
        support.train(data, tmp_path / "run", **keys)
    shutil.rmtree(data)
    assert support.train(data, tmp_path / "run", **keys) == results


def test_a_disk_that_fills_under_the_log_gets_a_line(tmp_path):
    log = Log(tmp_path, 0)
    (tmp_path / "metrics.jsonl").unlink()
    (tmp_path / "metrics.jsonl").symlink_to("/dev/full")
    with pytest.raises(cdjax.UserError, match=r"metrics\.jsonl: No space left"):
        log.write(1, {"loss": 0.5})

"""The keys that `quick` is made of, on a tiny network."""

import dataclasses
import re
import shutil

import jax
import numpy as np
import pytest

import cdjax
from cdjax.config.schema import to_settings
from cdjax.data.batches import photometric, pipeline
from cdjax.data.batches.geometry import RandomCrop
from cdjax.data.batches.views import Examples
from cdjax.data.settings import DataSettings
from cdjax.imagery.bands import RGB
from cdjax.methods import METHODS
from cdjax.methods.mean_teacher import MeanTeacher
from cdjax.methods.model import Model, View
from cdjax.models import execution
from cdjax.models.network import initialize
from cdjax.testing import random_variables
from cdjax.training.compiling import batch_shapes
from cdjax.training.log import read_log
from cdjax.training.loop import Loop
from cdjax.training.optimizer import OptimizerSettings
from cdjax.training.plan import make_plan
from cdjax.training.starting import with_first_statistics
from tests import support
from tests.tiny import Tiny

pytestmark = pytest.mark.long

STAGED = {
    "method__name": "self_training",
    "method__self_training__decay": 0.5,
    "train__labels_alone_share": 0.5,
}


def settings_of(root, **keys):
    return to_settings(cdjax.load_config(support.TINY_CONFIG, {"data.root": root, **keys}))


@pytest.fixture(scope="module")
def staged(scenes, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("staged")
    return workdir, support.train(scenes, workdir, **STAGED)


def test_the_first_part_is_the_supervised_run(staged, scenes, tmp_path):
    support.train(scenes, tmp_path, method__name="supervised")
    alone, both = support.losses(tmp_path), support.losses(staged[0])
    np.testing.assert_allclose(both[:12], alone[:12], rtol=1e-5)
    assert both[12][1] > 1.1 * alone[12][1]


def test_both_scores_are_given(staged):
    workdir, results = staged
    val = {line["step"]: line["val_iou"] for line in read_log(workdir / "metrics.jsonl") if "val_iou" in line}
    verdict = results["unlabeled_pairs"]
    assert list(val) == [10, 12, 20, 24]
    assert verdict["without"]["val_iou"] == max(val[10], val[12])
    assert verdict["with"]["val_iou"] == max(val[20], val[24])
    assert results["val"]["iou"] == max(val.values())
    assert results["test"]["iou_low"] < results["test"]["iou"] < results["test"]["iou_high"]
    assert f"{100 * verdict['without']['val_iou']:.1f}" in (workdir / "report.html").read_text()


@pytest.mark.parametrize("step", [10, 15])
def test_it_resumes_exactly_in_either_part(staged, scenes, tmp_path, monkeypatch, step):
    save = Loop.save

    def stop_there(loop):
        save(loop)
        if loop.step == step:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Loop, "save", stop_there)
        with pytest.raises(KeyboardInterrupt):
            support.train(scenes, tmp_path, **STAGED)
    assert support.train(scenes, tmp_path, **STAGED)["unlabeled_pairs"] == staged[1]["unlabeled_pairs"]
    assert support.losses(tmp_path) == support.losses(staged[0])


@dataclasses.dataclass(frozen=True)
class Harmful(MeanTeacher):
    def loss(self, student, state, batch, clock):
        return super().loss(student, state, batch._replace(label=1 - batch.label), clock)


def test_the_model_of_labels_alone_is_kept_where_unlabelled_pairs_harm(scenes, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "harmful", Harmful)
    keys = {
        "train__steps": 60,
        "eval__every": 30,
        "train__checkpoint_every": 60,
        "train__labels_alone_share": 0.5,
    }
    results = support.train(scenes, tmp_path, method__name="harmful", method__harmful__decay=0.5, **keys)
    verdict = results["unlabeled_pairs"]
    assert (verdict["helped"], results["step"]) == (False, 30)
    assert verdict["with"]["val_iou"] < verdict["without"]["val_iou"] == results["val"]["iou"]


def test_a_split_whose_change_lies_in_one_place_is_called_too_small(scenes, tmp_path):
    root = shutil.copytree(scenes, tmp_path / "scenes")
    for number in range(3):
        mask = np.zeros((40, 48), np.uint8)
        mask[:8, :8] = 255 * (number == 0)
        support.save_image(root / "val" / "label" / f"{number}.png", mask)
    results = support.train(root, tmp_path / "run", eval__threshold_confidence=0.95)
    assert results["threshold"] == 0.5
    assert results["warnings"][0].startswith("val is too small to trust: its change lies in the equal of 1.0")
    assert results["warnings"][0] in (tmp_path / "run" / "report.html").read_text()


@pytest.mark.parametrize("name", METHODS)
def test_every_method_can_begin_with_labels_alone(scenes, name):
    settings = settings_of(scenes, **{"method.name": name})
    learner = settings.learner(RGB, 10, "cpu")
    state, pixels = learner.state_shapes(), {"labeled": batch_shapes(settings, 1)["labeled"]}
    after, logs = jax.eval_shape(learner.step, state, pixels)
    assert (after, logs.keys()) == (state, {"loss", "learning_rate"})


@pytest.mark.parametrize(
    ("fixed", "moving"), [("none", {"backbone", "fuse"}), ("backbone", {"fuse"}), ("all", set())]
)
def test_fixed_statistics_are_those_of_prediction(fixed, moving):
    model, view = (
        Model(Tiny(), random_variables(initialize(Tiny(), 0, 3))),
        View(*support.normal(2, 2, 8, 8, 3)),
    )
    with execution.fixed_statistics(fixed):
        (seen,) = model.train(view)
    assert set(seen.moments) == moving
    assert np.allclose(seen.output.logits, model.predict(view).logits, atol=1e-5) == (fixed == "all")


def test_new_layers_start_with_the_statistics_of_their_input(scenes):
    plan = make_plan(settings_of(scenes), support.dataset(scenes))
    fixed = dataclasses.replace(
        plan.learner, execution=plan.learner.execution._replace(fixed_statistics="all")
    )
    plan, start = dataclasses.replace(plan, learner=fixed), initialize(Tiny(), 0, 3)
    learnt = {"batch_stats": {"backbone": start["batch_stats"]["backbone"]}}
    model = Model(Tiny(), with_first_statistics(plan, start, learnt))
    np.testing.assert_equal(
        *jax.device_get([each["batch_stats"]["backbone"] for each in (model.variables, start)])
    )

    crops = pipeline.batches(plan.examples, 16, 1, seed=0)[0]["labeled"]
    view = View(*(fixed.normalization(crops[date]) for date in View._fields))
    with execution.fixed_statistics("backbone"):
        support.assert_close(model.predict(view).logits, model.train(view)[0].output.logits, 1e-3)
    assert with_first_statistics(plan, start, start) is start


def test_a_random_start_keeps_batch_statistics(scenes):
    settings = settings_of(scenes, **{"train.fixed_statistics": "all"})
    assert settings.learner(RGB, 10, "cpu").execution.fixed_statistics == "none"


@pytest.mark.parametrize(("limit", "step"), [(1.0, [0.6, 0.8]), (10.0, [3, 4]), (None, [3, 4])])
def test_gradients_are_clipped_as_one_vector(limit, step):
    rule = OptimizerSettings("sgd", 1.0, weight_decay=0, max_gradient_norm=limit).build(10)
    gradients = {"backbone": np.float32(3), "head": np.float32(4)}
    updates, _ = rule.update(gradients, rule.init(gradients), gradients)
    np.testing.assert_allclose(jax.tree.leaves(updates), -np.array(step), rtol=1e-6)


@pytest.mark.parametrize(("seek", "least", "most"), [(0, 0.15, 0.35), (0.5, 0.5, 0.7), (1, 0.9, 1)])
def test_crops_are_drawn_for_their_change(scenes, tmp_path, seek, least, most):
    """One of four pairs has change, so eleven draws find it with a chance of 96%."""
    root = shutil.copytree(scenes, tmp_path / "scenes", ignore=shutil.ignore_patterns("[4-9].png"))
    for number in (1, 2, 3):
        support.save_image(root / "train" / "label" / f"{number}.png", np.zeros((40, 48), np.uint8))
    data = DataSettings(str(root), seek_change=seek)
    examples = Examples(support.dataset(root), 1, RandomCrop(48, 1, 1, False, (0, 0, 0)), data, ())
    labels = pipeline.batches(examples, 200, 0, seed=0)[0]["labeled"]["label"]
    assert least <= (labels == 1).any((1, 2)).mean() <= most


def test_a_tint_scales_each_band_on_its_own():
    tinted = photometric.tint(np.full((2, 2, 5), 100, np.uint8), 0.2, np.random.default_rng(0))
    assert tinted[1, 1].tolist() == (100 * np.random.default_rng(0).uniform(0.8, 1.2, 5)).astype(int).tolist()


def test_the_report_marks_the_model_that_was_kept(staged):
    workdir, results = staged
    kept = "with" if results["step"] > 12 else "without"
    (row,) = re.findall(r'<tr class="kept">.*', (workdir / "report.html").read_text())
    assert results["unlabeled_pairs"]["kept"] == kept
    assert ("Labels alone" in row) == (kept == "without")
    assert "also trained for longer" in (workdir / "report.html").read_text()


def test_a_val_without_change_gives_no_verdict(scenes, tmp_path):
    for path in shutil.copytree(scenes, tmp_path / "data").glob("val/label/*"):
        support.save_image(path, np.zeros((40, 48), np.uint8))
    results = support.train(tmp_path / "data", tmp_path / "run", **STAGED)
    assert results["unlabeled_pairs"]["helped"] is None
    assert "val has no change" in results["warnings"][0]


def test_a_tie_is_no_gain(scenes, tmp_path):
    still = {
        "optimizer__learning_rate": 0.0,
        "model__pretrained": support.REPOSITORY / "tests/formats/v1/model",
    }
    parts = support.train(scenes, tmp_path, **STAGED | still, train__fixed_statistics="all")[
        "unlabeled_pairs"
    ]
    assert (parts["helped"], parts["with"]["val_iou"]) == (False, parts["without"]["val_iou"])

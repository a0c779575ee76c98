"""Planned and zoomed runs, on a tiny network."""

import dataclasses
import json
import shutil

import cv2
import numpy as np
import pytest

import cdjax
from cdjax.config.loading import shipped_configs
from cdjax.config.schema import to_settings
from cdjax.inference.detector import Detector
from cdjax.inference.saved import load_model
from cdjax.main import main, parse
from cdjax.methods.losses import gaps
from cdjax.training.plan import make_plan
from cdjax.training.planning import open_inputs, planned
from tests import support, tiny
from tests.inference.support import assert_export_agrees, direct

TINY_QUICK = {"model.name": "tiny", "model.pretrained": "", "data.workers": 0}
SHORT = {"plan.steps": 20, "plan.crop_size": 32}


def plan_of(root, config="quick", **keys):
    tiny.register()
    settings = to_settings(cdjax.load_config(config, {"data.root": root, **keys}))
    dataset = open_inputs(settings, None, root)
    return make_plan(planned(settings, dataset)[0], dataset)


def test_only_three_configs_plan():
    assert {name for name in shipped_configs() if cdjax.load_config(name).plan.width} == {
        "quick",
        "accurate",
        "best",
    }


@pytest.mark.parametrize(
    ("keys", "read", "expected"),
    [
        ({}, lambda plan: plan.predictor.zoom, 1.5),  # The boxes are 20 x 16 px.
        ({"data.zoom": 1}, lambda plan: plan.predictor.zoom, 1),
        ({"data.downscale": 1}, lambda plan: plan.predictor.zoom, 1),
        ({"data.downscale": 2}, lambda plan: plan.predictor.zoom, 0.5),
        ({"model.name": "dino_fpn", "model.dino_fpn.zoom": 1.5}, lambda plan: plan.predictor.zoom, 1),
        ({"data.crop_size": 200}, lambda plan: plan.examples.crop.size, 200),
        ({"data.seek_change": 0}, lambda plan: plan.examples.data.seek_change, 0),
        ({}, lambda plan: plan.learner.steps, 1000),
        ({"train.steps": 2000}, lambda plan: plan.learner.steps, 2000),
        ({}, lambda plan: plan.labels_alone, 1000),  # No ground is unlabelled.
        ({"data.labeled_fraction": 0.5}, lambda plan: plan.labels_alone, 400),
        ({"method.name": "fpa"}, lambda plan: plan.labels_alone, 400),
        ({"train.labels_alone_share": 0.4}, lambda plan: plan.labels_alone, 400),
        ({"train.epochs": 2}, lambda plan: plan.learner.steps, 6),
        ({"eval.every": 7}, lambda plan: plan.validate_every, 7),
        ({"eval.every_epochs": 2}, lambda plan: plan.validate_every, 6),
        ({"eval.tile_size": 32}, lambda plan: plan.predictor.tile_size, 32),
    ],
)
def test_a_key_that_the_user_sets_wins(scenes, keys, read, expected):
    assert read(plan_of(scenes, **keys)) == expected


def test_zoom_and_downscale_together_are_refused(scenes):
    with pytest.raises(cdjax.UserError, match=r"Give data\.zoom alone"):
        plan_of(scenes, **{"data.zoom": 2, "data.downscale": 2})


def test_hidden_labels_and_those_of_test_change_no_plan(scenes, tmp_path):
    root = shutil.copytree(scenes, tmp_path / "scenes")
    first = plan_of(root, **{"data.labeled_fraction": 0.2})
    hidden = [root / "train/label" / f"{pair.scene[-1]}.png" for pair in first.dataset.splits.unlabeled]
    for path in [*hidden, *root.glob("test/label/*")]:
        support.save_image(path, 255 * (np.indices((40, 48)).sum(0) % 2).astype(np.uint8))
    assert plan_of(root, **{"data.labeled_fraction": 0.2}).predictor.zoom == first.predictor.zoom == 1.5


@pytest.mark.parametrize("zoom", [0.375, 0.5, 0.75, 1.5, 3])
def test_a_crop_shows_objects_at_the_zoom_with_their_labels_on_them(scenes, zoom):
    plain = {"data.min_scale": 1, "data.max_scale": 1, "data.color_jitter": 0, "data.band_jitter": 0}
    plan = plan_of(scenes, **plain, **{"data.zoom": zoom, "data.crop_size": 160})
    crops = plan.batches()[0]["labeled"]
    changed, bright = crops["label"] == 1, np.maximum(crops["before"], crops["after"]).mean(-1) > 145
    assert changed.sum((1, 2)).mean() == pytest.approx(support.BOX * zoom**2, rel=0.2)
    assert (changed & bright).sum() > 0.8 * (changed | bright).sum()


def write_scene(root, label):
    image = np.random.default_rng(len(root.name)).integers(40, 120, (*label.shape, 3), np.uint8)
    for name, array in {"A": image, "B": image + 120 * label[..., None], "label": 255 * label}.items():
        support.save_raster(root / name / "scene.tif", array)


def test_a_large_scene_with_large_change_is_not_seen_in_small_pieces(tmp_path):
    label = np.zeros((1536, 1536), np.uint8)
    label[200:440, 300:540] = 1
    for split in ("train", "val", "test"):
        write_scene(tmp_path / split, label[:600, :700] if split != "train" else label)
    support.save_raster(tmp_path / "test/A/scene.tif", np.full((600, 700, 3), 80, np.uint8))
    plan = plan_of(tmp_path, **{"data.align": False, "data.keep_collars": True})
    assert plan.predictor.zoom == 1 / 8
    assert [pair.window for pair in plan.dataset.splits.labeled] == [(0, 0, 1536, 1536)]
    assert (plan.batches()[0]["labeled"]["label"] != 255).all()


def test_one_small_object_in_a_large_scene_is_sought_out(scenes, tmp_path):
    root = shutil.copytree(scenes, tmp_path / "scenes", ignore=shutil.ignore_patterns("train"))
    label = np.zeros((1000, 1000), np.uint8)
    label[500:510, 500:510] = 1
    write_scene(root / "train", label)
    plan = plan_of(root, **{"train.batch_size": 64, "data.align": False})
    assert 0.3 < (plan.batches()[0]["labeled"]["label"] == 1).any((1, 2)).mean() < 0.7


@pytest.mark.long
def test_a_folder_is_all_that_train_needs_and_the_plan_is_kept(scenes, tmp_path, monkeypatch, capsys):
    tiny.register()
    monkeypatch.chdir(tmp_path)
    command = [
        "train",
        str(scenes),
        *(f"--config.{key}={value}" for key, value in (TINY_QUICK | SHORT).items()),
    ]
    assert main(command) == 0
    assert "Plan: data.zoom=1.5, data.crop_size=32" in capsys.readouterr().err
    run = tmp_path / "runs/quick"
    results = json.loads((run / "results.json").read_text())
    assert (results["plan"]["data.zoom"], results["tiles"]["zoom"]) == (1.5, 1.5)
    assert cdjax.evaluate(run, scenes)["tp"] == results["test"]["tp"]
    assert cdjax.load(run).probability(*support.draw_pair(0)[:2]).shape == (40, 48)

    (run / "results.json").unlink()
    monkeypatch.setattr("cdjax.data.planner.plan", lambda *_: pytest.fail("It planned again."))
    assert main(command) == 0
    assert json.loads((run / "results.json").read_text())["test"] == results["test"]


def test_the_value_of_a_key_is_not_taken_for_the_folder():
    flags = parse(["train", "--config.data.root", "a", "--config.data.aoi=my area.gpkg"])
    assert (flags.root, flags.overrides) == (None, {"data.root": "a", "data.aoi": "my area.gpkg"})


def test_two_folders_are_refused(capsys):
    assert main(["train", "a", "--config.data.root=b"]) == 1
    assert "Give one" in capsys.readouterr().err


def zoomed(model, zoom):
    return dataclasses.replace(model, predictor=dataclasses.replace(model.predictor, zoom=zoom))


@pytest.mark.parametrize("zoom", [0.75, 1.5, 3])
def test_a_zoomed_model_sees_what_opencv_resizes(model, zoom):
    dates, side = support.draw_pair(0, 32, 32)[:2], round(32 * zoom)
    large = [
        cv2.resize(date.astype(np.float32), (side, side), interpolation=cv2.INTER_CUBIC) for date in dates
    ]
    seen = np.asarray(direct(model, *large), np.float64)
    logits = cv2.resize(np.log(seen / (1 - seen)), (32, 32), interpolation=cv2.INTER_LINEAR)
    found = Detector((zoomed(model, zoom),)).probability(*dates)
    np.testing.assert_allclose(found, 1 / (1 + np.exp(-logits)), atol=1e-4)


@pytest.mark.long
def test_a_zoomed_model_is_exported_with_its_zoom(model, tmp_path):
    assert_export_agrees(zoomed(model, 1.5), tmp_path)


@pytest.mark.parametrize(("zoom", "version"), [(1, 1), (1 / 3, 1), (0.375, 3), (2, 3)])
def test_a_model_remembers_its_zoom_in_a_version_that_no_older_cdjax_misreads(model, tmp_path, zoom, version):
    zoomed(model, zoom).save(tmp_path / "model")
    assert json.loads((tmp_path / "model/model.json").read_text())["format_version"] == version
    assert load_model(tmp_path).predictor.zoom == zoom


def test_the_gaps_loss_counts_only_narrow_gaps():
    label = np.zeros((1, 30, 60), np.int32)
    label[0, 10:20, 8:14] = label[0, 10:20, 17:24] = label[0, 10:20, 36:42] = 1  # Gaps of 3 and 12 px.
    assert gaps(np.zeros((1, 30, 60, 2), np.float32), label) == pytest.approx(np.log(2) * 30 / 1800)

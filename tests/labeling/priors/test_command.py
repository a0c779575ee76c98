"""`cdjax priors`, with the default source and with another tool's masks, and training on its output."""

import json
import shutil
import sys

import numpy as np
import PIL.Image
import pytest
import rasterio
from pycocotools import mask as coco

import cdjax
from cdjax.data.batches.geometry import RandomCrop
from cdjax.data.batches.views import Examples
from cdjax.data.prior_files import PriorFolder
from cdjax.data.roots import open_layout
from cdjax.data.settings import DataSettings, SourceSettings
from cdjax.imagery.pairs import Window
from cdjax.main import main
from tests import support


def make(root, out, *flags):
    return main(["priors", str(root), f"--out={out}", *flags])


def read(path):
    return np.asarray(PIL.Image.open(path))


def bright(path):
    return read(path)[..., 0] >= 160


@pytest.fixture(scope="module")
def masks(scenes, tmp_path_factory):
    """The bright box of each image."""
    folder = tmp_path_factory.mktemp("masks")
    for path in scenes.glob("*/[AB]/*.png"):
        support.save_image(folder / path.relative_to(scenes), bright(path) * np.uint8(255))
    return folder


@pytest.fixture(scope="module")
def made(scenes, masks, tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    assert make(scenes, folder, f"--masks={masks}") == 0
    return folder


def test_label_images_give_the_true_change(scenes, masks, made, capsys):
    for path in scenes.glob("*/label/*.png"):
        np.testing.assert_array_equal(read(made / path.parts[-3] / path.name), read(path) // 255)
    assert PriorFolder(made).regions("train/0").max() > 1
    assert json.loads((made / "priors.json").read_text())["made_with"]["rule"] == "mixed"
    assert make(scenes, made, f"--masks={masks}", "--score=val") == 0
    scores = json.loads(capsys.readouterr().out)
    assert (scores["iou"], scores["tp"], scores["unsure"]) == (1, 3 * support.BOX, 0)


def test_coco_in_its_three_forms_gives_the_same(scenes, made, tmp_path):
    images, annotations = [], []
    for number, path in enumerate(sorted(scenes.glob("*/[AB]/*.png"))):
        images.append({"id": number, "file_name": str(path.relative_to(scenes)), "height": 40, "width": 48})
        mask = bright(path)
        (top, left), (bottom, right) = (
            np.argwhere(mask).min(0).tolist(),
            (np.argwhere(mask).max(0) + 1).tolist(),
        )
        edges = np.flatnonzero(np.diff(mask.ravel("F"), prepend=False, append=not mask[-1, -1]))
        forms = [
            [[left, top, right, top, right, bottom, left, bottom]],
            {"size": [40, 48], "counts": np.diff(edges, prepend=0).tolist()},
            {"size": [40, 48], "counts": coco.encode(np.asfortranarray(mask))["counts"].decode()},
        ]
        annotations.append({"image_id": number, "segmentation": forms[number % 3]})
    (tmp_path / "coco.json").write_text(json.dumps({"images": images, "annotations": annotations}))
    assert make(scenes, tmp_path / "out", f"--masks={tmp_path / 'coco.json'}") == 0
    for path in made.rglob("*.png"):
        np.testing.assert_array_equal(read(tmp_path / "out" / path.relative_to(made)), read(path))


def test_the_default_source_finds_a_new_object_and_opens_no_label(tmp_path):
    for name, changes in {"same": False, "built": True}.items():
        image = np.random.default_rng(0).integers(60, 90, (256, 256, 3), np.uint8)
        support.save_image(tmp_path / "data/A" / f"{name}.png", image)
        if changes:
            image[96:160, 96:160] = (200, 30, 30)
        support.save_image(tmp_path / "data/B" / f"{name}.png", image)
        (tmp_path / "data/label").mkdir(exist_ok=True)
        (tmp_path / "data/label" / f"{name}.png").write_text("no image")
    # Drawn dates share their very noise, and so are nearer than any real ones.
    assert make(tmp_path / "data", tmp_path / "out", "--threshold=47") == 0
    assert not read(tmp_path / "out/same.png").any()
    built = read(tmp_path / "out/built.png") == 1
    assert built[96:160, 96:160].mean() > 0.8
    assert built.sum() < 1.5 * 64 * 64


@pytest.mark.slow
def test_the_defaults_find_real_change(shared, tmp_path, capsys):
    assert make(shared / "data/CLCD/test", tmp_path, "--score=all") == 0
    assert json.loads(capsys.readouterr().out)["iou"] > 0.28


def test_it_resumes_and_keeps_what_is_done(scenes, masks, made, tmp_path):
    out = shutil.copytree(made, tmp_path / "out")
    (out / "val/1.png").unlink()
    kept = (out / "val/0.png").stat().st_ino
    assert make(scenes, out, f"--masks={masks}") == 0
    assert (out / "val/1.png").read_bytes() == (made / "val/1.png").read_bytes()
    assert (out / "val/0.png").stat().st_ino == kept


def test_a_large_scene_gets_one_prior_that_its_tiles_read(tmp_path):
    for date in ("before", "after"):
        mask = np.zeros((1100, 600), np.uint8)
        mask[500:530, 40:60] = date == "after"
        support.save_raster(tmp_path / f"data/{date}.tif", np.dstack([mask + np.arange(600, dtype="u2")] * 3))
        support.save_raster(tmp_path / f"masks/{date}.tif", mask)
    assert make(tmp_path / "data", tmp_path / "out", f"--masks={tmp_path / 'masks'}") == 0
    np.testing.assert_array_equal(read(tmp_path / "out/scene.png"), mask)
    (scene,) = open_layout(SourceSettings(str(tmp_path / "data"))).splits["all"]
    tile, folder = scene.cut(Window(490, 35, 50, 30)), PriorFolder(tmp_path / "out")
    folder.require_for([tile], {tile.name: (50, 30)}, ["prior", "regions"])
    np.testing.assert_array_equal(folder.read(tile, "regions") > 0, mask[490:540, 35:65])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--sam", "--query=house"], "Give one of them"),
        (["--model=somewhere"], "goes with --sam or --query"),
        (["--query=,"], "has no word"),
        (["--sam", "--model=/nowhere/sam"], "Cannot load /nowhere/sam"),
        (["--masks=nowhere"], "There is no nowhere"),
        (["--masks=README.md"], "as COCO"),
        (["--masks=docs"], "has no masks for"),
        (["--masks=docs", "--rule=feature"], "choose from: mixed, pixel, instance"),
    ],
)
def test_a_mistake_is_said_in_a_line(scenes, tmp_path, capsys, monkeypatch, flags, message):
    monkeypatch.chdir(support.REPOSITORY)
    assert make(scenes, tmp_path, *flags) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_a_used_folder_is_not_overwritten(scenes, masks, made, capsys):
    for out, message in {
        made: "rule was 'mixed'",
        masks: "no priors",
        scenes / "train": "lie within",
    }.items():
        assert make(scenes, out, f"--masks={masks}", "--rule=pixel") == 1
        assert message in capsys.readouterr().err


def test_a_missing_extra_is_named(scenes, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert make(scenes, tmp_path, "--sam") == 1
    assert "needs transformers. Install the extra: cdjax[priors]." in capsys.readouterr().err


def every_png(change):
    return lambda folder: [support.save_image(path, change(read(path))) for path in folder.rglob("*.png")]


@pytest.mark.parametrize(
    ("method", "damage", "message"),
    [
        ("prior_guided", shutil.rmtree, "there is no folder"),
        (
            "prior_guided",
            lambda folder: shutil.rmtree(folder / "train"),
            r"no prior for train/\d, .* and 4 more",
        ),
        ("prior_guided", every_png(lambda label: label[:20]), "is 48 x 20 px, and its pair is not"),
        ("prior_guided", every_png(lambda label: label * 7), "values other than 0, 1 and 255"),
        ("prior_guided", every_png(lambda label: label * 0), "mark nothing in any pair"),
        (
            "region_snapping",
            lambda folder: [each.write_text("") for each in folder.rglob("*.npz")],
            "damaged",
        ),
        ("fpa", lambda folder: None, "would have no effect"),
    ],
)
def test_training_refuses_unfit_priors(scenes, made, tmp_path, method, damage, message):
    damage(shutil.copytree(made, tmp_path / "priors"))
    with pytest.raises(cdjax.UserError, match=message):
        support.train(scenes, tmp_path / "run", method__name=method, data__priors=tmp_path / "priors")


def test_training_refuses_no_priors_and_those_of_a_namesake(made, tmp_path):
    for split in ("train", "val", "test"):
        support.write_pairs(tmp_path / "other" / split, range(3), seed=len(split) + 10)
    for keys, message in (({}, "needs priors"), ({"data__priors": made}, "was made from other images")):
        with pytest.raises(cdjax.UserError, match=message):
            support.train(tmp_path / "other", tmp_path / "run", method__name="prior_guided", **keys)


@pytest.mark.parametrize("downscale", [1, 2])
def test_priors_follow_their_pair_through_cropping_and_flipping(scenes, made, downscale):
    """These priors equal the labels, so they must still do so in each view."""
    dataset = support.dataset(scenes)
    crop = RandomCrop(32, 0.5, 2, True, dataset.bands.mean, fill_label=255, max_rotation=10)
    data = DataSettings("unused")
    examples = Examples(dataset, downscale, crop, data, ("weak",), PriorFolder(made), ("prior", "regions"))
    for seed, pair in enumerate(dataset.splits.labeled):
        label = examples.labeled(pair, np.random.default_rng(seed))["label"]
        example = examples.unlabeled(pair, np.random.default_rng(seed))
        # Halving takes a block's majority for a label, and one of its pixels for a prior.
        assert (example["prior"] != label).mean() <= (0 if downscale == 1 else 0.1)
        np.testing.assert_array_equal(example["regions"] > 0, example["prior"] == 1)
        assert example["regions"].max() <= 2


def test_identical_dates_are_refused_at_once(tmp_path, capsys):
    for date in ("before", "after"):
        support.save_raster(tmp_path / f"site/{date}.tif", support.draw_pair(0)[0])
    assert main(["priors", str(tmp_path / "site"), f"--out={tmp_path / 'out'}"]) == 1
    assert "same image in every pair" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_prior_lies_on_its_scene(tmp_path):
    for date, image in zip(("before", "after"), support.draw_pair(0), strict=False):
        support.save_raster(tmp_path / f"site/{date}.tif", image)
    assert main(["priors", str(tmp_path / "site"), f"--out={tmp_path / 'out'}"]) == 0
    with rasterio.open(tmp_path / "out/scene.png") as prior:
        assert (prior.crs, prior.transform) == (support.UTM["crs"], support.UTM["transform"])


def test_priors_of_images_that_were_read_another_way_are_not_resumed(scenes, masks, made, capsys):
    assert make(scenes, made, f"--masks={masks}", "--config.data.nodata=0") == 1
    assert "data.nodata was" in capsys.readouterr().err

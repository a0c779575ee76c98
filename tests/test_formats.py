"""What users have stored must open in every later release. tests/formats keeps a tiny run of each version.

Never remake a folder there. To add a whole run: python -m tests.test_formats tests/formats/vNUMBER
"""

import contextlib
import hashlib
import math
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import PIL.Image
import pytest

import cdjax
from cdjax.cli.sweeps import sweep
from cdjax.cli.sweeps.experiment import Experiment, Part
from cdjax.cli.sweeps.records import read_comparison
from cdjax.config.schema import to_settings
from cdjax.data.prepared.prepare import prepare
from cdjax.data.prior_files import PriorFolder
from cdjax.data.roots import open_layout
from cdjax.data.settings import SourceSettings
from cdjax.evaluation.areas.reporting import measure
from cdjax.inference import cluster
from cdjax.inference.scenes.jobs import plan_jobs
from cdjax.labeling.priors.making import Recipe, make_priors
from cdjax.models import NETWORKS
from cdjax.models.cut import Generator
from cdjax.models.network import variable_shapes
from cdjax.models.sdfpnet import DIRECTIONS
from cdjax.models.weights.generators import Generators, load_generators
from cdjax.runtime.files import read_json, write_json
from cdjax.training.planning import planned
from cdjax.training.workdir import Workdir
from tests import support
from tests.test_classes import draw as draw_classes

FORMATS = Path(__file__).parent / "formats"
STORED = sorted(FORMATS.glob("v*"))
OVERRIDES = {"train.steps": 60, "train.checkpoint_every": 50, "train.log_every": 20, "eval.every": 40}
DIGESTS = {
    "deeplab": "97ffce33be9e",
    "lite_fpn": "42282b946db8",
    "pspnet": "a058ed1a10ed",
    "dfpnet": "b6ed37139141",
    "dino_fpn": "082513e20caa",
    "dpt": "64710bbefe0b",
    "fc_ef": "160aa63bec84",
    "fc_siam_conc": "e070b34756ae",
    "fc_siam_diff": "67d42a156d82",
    "isnet": "8edb135a09da",
    "isnet_lw": "d58c41349dc6",
    "mafnet": "f937c7e577bd",
    "sdfpnet": "b6ed37139141",
    "semask": "b84bc3ab18ca",
    "bit": "3ee9ebc93131",
    "ifn": "d9073f34b83b",
    "snunet": "2da9a54c9a94",
    "stanet": "ea04a0b71113",
}
"""Of each network's tensor names and shapes."""


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_a_stored_model_gives_its_stored_results(stored):
    pairs, detector = [support.draw_pair([2, index]) for index in range(3)], cdjax.load(stored)
    found = sum((detector.predict(*dates, overlap=0) & (mask > 0)).sum() for *dates, mask in pairs)
    assert found == pytest.approx(Workdir(stored).read("results.json")["test"]["tp"], abs=2)


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_a_stored_checkpoint_resumes_to_the_stored_loss(stored, scenes, tmp_path):
    config = cdjax.load_config(support.TINY_CONFIG, {**OVERRIDES, "data.root": scenes})
    workdir = Workdir(
        shutil.copytree(stored, tmp_path / "run", ignore=shutil.ignore_patterns("results.json"))
    )
    recorded = workdir.read("config.json")
    recorded["data"]["root"] = to_settings(config).data.root
    write_json(workdir / "config.json", recorded)
    cdjax.train(config, workdir.path)
    np.testing.assert_allclose(support.losses(workdir.path), support.losses(stored), rtol=1e-3)


@pytest.mark.parametrize("name", sorted(NETWORKS.keys() - {"tiny"}))
def test_saved_models_still_find_their_tensors(name):
    """If this fails, a variable was renamed or reshaped, and saved models need a migration."""
    leaves = jax.tree.leaves_with_path(variable_shapes(NETWORKS[name](), 3))
    listing = [f"{'.'.join(part.key for part in path)} {leaf.shape}" for path, leaf in leaves]
    assert hashlib.sha256("\n".join(listing).encode()).hexdigest()[:12] == DIGESTS[name]


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_stored_generators_draw_their_stored_picture(stored):
    generators = load_generators(stored / "generators")
    np.testing.assert_allclose(redrawn(generators), np.load(stored / "generators" / "drawn.npy"), atol=1e-4)


def redrawn(generators):
    generator = Generator(generators.width, generators.blocks)
    return jax.jit(generator.apply)({"params": generators.params["to_after"]}, support.normal(1, 8, 8, 3))[0]


def store_generators(folder: Path) -> None:
    params = Generator(1, 1).init(jax.random.key(0), support.normal(1, 8, 8, 3))["params"]
    generators = Generators(1, 1, 3, dict.fromkeys(DIRECTIONS, params))
    generators.save(folder)
    np.save(folder / "drawn.npy", redrawn(generators))


def write_small_scenes(root):
    for seed, split in enumerate(("train", "val", "test")):
        support.write_pairs(root / split, ["scene"], seed=seed, height=16, width=20)
    return root


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_stored_prepared_data_holds_its_pixels(stored):
    dataset = support.dataset(stored / "prepared")
    tiles = [dataset.read(pair) for pair in dataset.splits.test]
    before, after, mask = support.draw_pair([2, 0], 16, 20)
    for parts, expected in zip(zip(*tiles, strict=True), (before, after, mask // 255), strict=True):
        np.testing.assert_array_equal(np.concatenate(parts, axis=1), expected)


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_stored_priors_fit_their_pair(stored, tmp_path):
    (pair,) = open_layout(SourceSettings(str(write_small_scenes(tmp_path)))).splits["test"]
    folder, changed = PriorFolder(stored / "priors"), support.draw_pair([2, 0], 16, 20)[2] > 0
    folder.require_for([pair], {pair.name: (16, 20)}, ["prior", "regions"])
    np.testing.assert_array_equal(folder.read(pair, "prior"), changed)
    np.testing.assert_array_equal(folder.read(pair, "regions") > 0, changed)


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_a_stored_sweep_gives_its_table(stored, tmp_path):
    folder = shutil.copytree(stored / "sweep", tmp_path / "sweep")
    shutil.copytree(stored, folder / "drawn/ours/30/seed0", ignore=shutil.ignore_patterns("*[!n]"))
    ((row,),) = (section.rows for section in read_comparison(folder, []).sections)
    assert row.figure(0.3, "iou") == ([100 * Workdir(stored).read("results.json")["test"]["iou"]], 61.5)


def test_stored_suggestions_keep_their_marks(tmp_path):
    site = shutil.copytree(FORMATS / "suggestions/v1", tmp_path / "site")
    for name, image in zip(("before", "after"), support.draw_pair(0, 64, 96), strict=False):
        support.save_raster(site / f"{name}.tif", image)
    splits = open_layout(SourceSettings(str(site))).splits
    names = {split: [(pair.name, pair.labeled) for pair in pairs] for split, pairs in splits.items()}
    assert names["val"] == [("scene@0,32", True)]
    assert names["test"] == [("scene@32,64", False)]
    (drawn,) = (pair for pair in splits["train"] if pair.labeled)
    assert (drawn.name, drawn.read().mask.values.sum()) == ("scene@0,0", 4 * 6)


def test_a_stored_model_and_prepared_data_keep_their_classes():
    stored, matrix = FORMATS / "classes/v2", np.zeros((8, 8), int)
    for *dates, mask in map(draw_classes, range(13, 16)):
        np.add.at(matrix, (mask, cdjax.load(stored).classify(*dates, overlap=0)), 1)
    expected = Workdir(stored).read("results.json")["test"]["confusion"]["pixels"]
    np.testing.assert_allclose(matrix[np.ix_([0, 3, 7], [0, 3, 7])], expected, atol=2)
    dataset = support.dataset(stored / "prepared")
    label = dataset.read(dataset.splits.test[0]).label
    np.testing.assert_array_equal(dataset.encoding.classes.coding[label], draw_classes(2, 16, 16)[2])


def test_a_stored_plan_and_a_zoomed_model_keep_their_zoom(scenes):
    stored = Workdir(FORMATS / "planned/v3")
    results = cdjax.evaluate(stored.path, scenes)
    assert results["tp"] == pytest.approx(stored.read("results.json")["test"]["tp"], abs=2)
    settings = to_settings(cdjax.load_config("quick", {"data.root": scenes}))
    assert planned(settings, None, stored.read("plan.json"))[0].data.zoom == results["tiles"]["zoom"] == 1.5


def test_a_stored_model_that_standardises_images_still_does():
    stored, (before, after, _) = FORMATS / "standardized/v4", support.draw_pair(0)
    found = cdjax.load(stored).probability(before, after)
    np.testing.assert_allclose(found, np.load(stored / "probability.npy"), atol=1e-4)


def test_a_stored_run_without_scores_is_left_out_of_a_table(tmp_path, capsys):
    shutil.copytree(FORMATS / "unscored/v2", tmp_path / "unscored")
    shutil.copytree(STORED[0], tmp_path / "scored")
    (section,) = read_comparison(tmp_path, []).sections
    assert len(section.rows) == 1
    assert "unscored has no test split" in capsys.readouterr().err


def test_stored_sample_points_still_belong_to_their_map(tmp_path):
    mask = support.save_raster(tmp_path / "m.tif", support.draw_pair(0)[2] // 255)
    report = measure(mask, None, None, str(FORMATS / "points/v1/points.geojson")).figures
    assert report["classes"]["1"]["area_m2"] == pytest.approx(40 * 48 * 100)  # Every point says change.


def test_a_stored_record_of_a_map_from_other_files_is_replaced(tmp_path):
    (record,) = shutil.copytree(FORMATS / "maps/v1", tmp_path / "maps" / cluster.RECORDS).iterdir()
    stored, models = read_json(record, 1), (str(STORED[0]),)
    (job,) = plan_jobs(write_small_scenes(tmp_path) / "val/A", tmp_path / "val/B", {"out": tmp_path / "maps"})
    recipe = cluster.Recipe(
        models, cluster.digest_of(models), {"threshold": None, "min_area": 0, "bbox": None}
    )
    assert [cluster.map_pair(recipe, job).was_finished for _ in range(2)] == [False, True]
    assert read_json(record, 1).keys() == stored.keys()


def store_priors(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for path in write_small_scenes(Path("small")).glob("*/[AB]/*.png"):
            bright = np.asarray(PIL.Image.open(path))[..., 0] >= 160
            support.save_image(Path("masks", *path.parts[1:]), bright.astype(np.uint8))
        make_priors(SourceSettings("small"), Recipe(masks="masks"), folder)
    record = read_json(folder / "priors.json", math.inf)
    record["made_with"]["root"] = "small"
    write_json(folder / "priors.json", record)


def store_a_sweep(folder: Path) -> None:
    rows = {"ours": Part(published={"drawn": {"iou": [61.5]}})}
    experiment = Experiment("Stored", {"drawn": Part()}, rows, shares=[0.3], seeds=[0], source="a paper")
    sweep._record(experiment, folder)
    (folder / ".lock").unlink(missing_ok=True)


def store_a_run(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        support.write_split_folders(Path("scenes"))
        cdjax.train(cdjax.load_config(support.TINY_CONFIG, {**OVERRIDES, "data.root": "scenes"}), "run")
        prepare(SourceSettings(str(write_small_scenes(Path("small")))), Path("run/prepared"), 16, seed=0)
        shutil.copytree("run", folder, ignore=shutil.ignore_patterns("60", "tensorboard", "*.html", ".lock"))
    for marker in folder.rglob("commit_success.txt"):  # Orbax writes the scratch folder's path into it.
        marker.write_text("")
    config = Workdir(folder).read("config.json")
    config["data"]["root"] = "scenes"
    write_json(folder / "config.json", config)


if __name__ == "__main__":
    store_a_run(Path(sys.argv[1]).resolve())
    store_generators(Path(sys.argv[1], "generators"))
    store_priors(Path(sys.argv[1], "priors").resolve())
    store_a_sweep(Path(sys.argv[1], "sweep"))

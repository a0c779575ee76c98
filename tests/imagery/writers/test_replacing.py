"""No command destroys a user's file, and every path means itself."""

import contextlib
import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import PIL.Image
import pyogrio.raw
import pytest
import rasterio
import safetensors.numpy
import shapely

import cdjax
from cdjax.main import main
from tests import support
from tests.support import UTM, checked, counts, edit_geopackage, listing, save_image, save_raster

BOX = 60 * 40


def predict(*flags):
    return main(["predict", "model", "site/before.tif", "site/after.tif", "--out=m.tif", *flags])


def draw(path, layer, **options):
    shapes = shapely.to_wkb([shapely.box(500_000, 4_599_900, 500_100, 4_600_000)])
    pyogrio.raw.write(path, shapes, [], [], layer=layer, geometry_type="Polygon", crs=UTM["crs"], **options)


def with_own(flag, then):
    assert predict(flag) == 0
    then(flag.partition("=")[2])


FOREIGN = {
    "a drawn layer": ("--polygons=x.gpkg", lambda: draw("x.gpkg", "change")),
    "a raster": (
        "--polygons=x.gpkg",
        lambda: save_raster(Path("x.gpkg"), np.ones((9, 9), np.uint8), driver="GPKG"),
    ),
    "a table beside the map": (
        "--polygons=x.gpkg",
        lambda: with_own(
            "--polygons=x.gpkg", lambda path: edit_geopackage(path, "create table notes (text)")
        ),
    ),
    "a drawing in the map": (
        "--polygons=x.gpkg",
        lambda: with_own("--polygons=x.gpkg", lambda path: draw(path, "change", append=True)),
    ),
    "drawn GeoJSON": ("--polygons=x.geojson", lambda: draw("x.geojson", "change")),
    "an image": ("--probability=x.tif", lambda: shutil.copy("site/before.tif", "x.tif")),
    "a polygon deleted": (
        "--polygons=x.gpkg",
        lambda: with_own("--polygons=x.gpkg", lambda path: edit_geopackage(path, "delete from change")),
    ),
    "a drawing in the map's GeoJSON": (
        "--polygons=x.geojson",
        lambda: with_own("--polygons=x.geojson", lambda path: draw(path, "change", append=True)),
    ),
    "a photograph": ("--preview=x.jpg", lambda: save_image(Path("x.jpg"), np.zeros((9, 9, 3), np.uint8))),
    "what cannot be read": ("--out=x.png", lambda: Path("x.png").write_text("notes")),
    "a label": (
        "--out=site/label.png",
        lambda: save_image(Path("site/label.png"), np.zeros((128, 128), np.uint8)),
    ),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_what_cdjax_did_not_write_is_kept(site, capsys, name):
    flag, make = FOREIGN[name]
    make()
    files = listing(site.parent)
    assert predict(flag) == 1
    assert "would be lost" in capsys.readouterr().err
    assert listing(site.parent) == files
    assert predict(flag, "--overwrite") == predict(flag) == 0


@pytest.mark.parametrize("threshold", ["0.5", "1"])
@pytest.mark.parametrize(
    "flags", ["--polygons=x.gpkg --probability=p.tif --preview=x.jpg", "--polygons=x.geojson --out=label.png"]
)
def test_its_own_outputs_are_replaced(site, flags, threshold):
    assert predict(*flags.split(), f"--threshold={threshold}") == predict(*flags.split()) == 0


def test_a_geopackage_that_is_open_is_refused(site, capsys):
    assert predict("--polygons=x.gpkg") == 0
    with contextlib.closing(sqlite3.connect("x.gpkg")) as in_qgis:
        in_qgis.executescript("pragma journal_mode = wal; update gpkg_contents set description = 'mine';")
        assert predict("--polygons=x.gpkg") == 1
    assert "open in another program" in capsys.readouterr().err
    assert pyogrio.read_info("x.gpkg")["layer_metadata"]["DESCRIPTION"] == "mine"


def test_no_file_that_training_reads_is_replaced(site, scenes, capsys):
    data = support.write_pairs(Path("data"), "abcdef", ("A", "B"))
    (data / "list").mkdir()
    (data / "list/train.txt").write_text("a\nb\nc\n")
    Path("pairs.csv").write_text("before,after\ndata/A/a.png,data/B/a.png\n")
    shutil.copytree(scenes / "test", "set")
    files = listing(site.parent)
    assert main(["suggest", "data", "--count=2", "--out=data/list/train.txt"]) == 1
    assert main(["evaluate", "model", f"--data={scenes}", "--per-pair=pairs.csv"]) == 1
    assert main(["predict", "model", "set/A", "set/B", "--out=set/label"]) == 1
    assert main(["evaluate", "model", f"--data={scenes / 'test'}", "--errors=set/A"]) == 1
    assert listing(site.parent) == files


@pytest.mark.parametrize(
    "name", ["new!keep", "a;b", "what?", os.fsdecode(b"m\xfcnchen"), "n" * 247], ids=ascii
)
def test_every_path_means_itself(site, name):
    for decoy in ("keep.gpkg", "a", "what"):
        Path(decoy).write_text("mine")
    shutil.copytree(site, name)
    draw("drawn.gpkg", "labels")
    shutil.copy("drawn.gpkg", f"{name}/labels.gpkg")
    assert counts(checked(name)) == {"all": (1, 1, 100)}
    Path(f"{name}/labels.gpkg").rename(f"{name}/{name[:240]}_labels.gpkg")
    assert counts(checked(name)) == {"all": (1, 1, 100)}

    for _ in range(2):
        assert predict(f"--out={name}/{name}.tiff", f"--polygons={name}.gpkg") == 0
    assert pyogrio.raw.read(Path(f"{name}.gpkg").read_bytes())[3][-1].tolist() == [BOX]
    assert np.asarray(PIL.Image.open(f"{name}/{name}.tiff")).sum() == BOX
    assert {Path(decoy).read_text() for decoy in ("keep.gpkg", "a", "what")} == {"mine"}


def test_a_name_that_is_too_long(site, capsys):
    assert predict(f"--out={'n' * 300}.tif") == 1
    assert capsys.readouterr().err.endswith("File name too long. Shorten it.\n")


def test_sidecars_go_with_their_file(site):
    assert predict() == 0
    Path("m.tif.aux.xml").write_text(
        "<PAMDataset><GeoTransform>7, 1, 0, 7, 0, -1</GeoTransform></PAMDataset>"
    )
    for name in ("m.tif.ovr", "m.tfw", "m.prj"):
        Path(name).write_text("old")
    assert (predict(), predict("--overwrite")) == (1, 0)
    assert sorted(path.name for path in Path().glob("m.*")) == [
        "m.prj",
        "m.tif",
    ]  # The first may be a Shapefile's.


@pytest.mark.parametrize(
    "flag",
    [
        "--out=site/change.tif",
        "--out=site/mask.png",
        "--polygons=site/change.gpkg",
        "--polygons=site/x.geojson",
    ],
)
def test_a_prediction_is_a_label_only_if_it_is_named(site, flag):
    assert predict(flag) == 0
    report = checked(site)
    assert counts(report) == {"all": (1, 0, 0)}
    assert "prediction" in [each["code"] for each in report["findings"]]
    assert counts(checked(site, label=Path(flag).name)) == {"all": (1, 1, BOX)}


def test_a_model_that_is_not_finite_is_refused(site):
    tensors = safetensors.numpy.load_file("model/weights.safetensors")
    tensors["params.classifier.bias"] = np.full(2, np.nan, np.float32)
    safetensors.numpy.save_file(tensors, "model/weights.safetensors")
    with pytest.raises(cdjax.UserError, match="not finite"):
        cdjax.load("model")


def move(site, crs, transform):
    for path in site.iterdir():
        with rasterio.open(path, "r+") as file:
            file.crs, file.transform = crs, transform


def test_a_world_map_whose_corners_are_off_the_globe(site):
    move(site, "ESRI:54009", rasterio.Affine(281_875, 0, -18_040_000, 0, -140_937, 9_020_000))
    summary = cdjax.load("model").write("site/before.tif", "site/after.tif", "m.tif", polygons="m.gpkg")
    assert summary.changed_m2 == pytest.approx(BOX * 281_875 * 140_937, rel=0.01)  # Mollweide keeps areas.


def test_geojson_is_cut_at_the_antimeridian(site):
    move(site, "EPSG:4326", rasterio.Affine(1e-3, 0, 179.95, 0, -1e-3, 10))
    assert predict("--polygons=x.geojson") == 0
    (feature,) = json.loads(Path("x.geojson").read_text())["features"]
    parts = sorted(part.bounds for part in shapely.geometry.shape(feature["geometry"]).geoms)
    np.testing.assert_allclose(parts, [(-180, 9.92, -179.97, 9.98), (179.99, 9.92, 180, 9.98)])


@pytest.mark.parametrize("name", ["x.gpkg", "x.geojson"])
def test_polygons_that_come_in_several_writes_are_all_there(site, monkeypatch, name):
    after = np.full((800, 64, 3), 50, np.uint8)
    save_raster(site / "before.tif", after)
    after[np.arange(800) % 100 < 10, 10:20] += 120
    save_raster(site / "after.tif", after)
    monkeypatch.setattr("cdjax.imagery.writers.vectors._POINTS_HELD", 1)
    assert predict(f"--polygons={name}") == 0
    assert pyogrio.raw.read(name)[3][-1].tolist() == [100] * 8


@pytest.mark.long
def test_a_full_disk_under_the_output_gets_one_line(site):
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(
            [sys.executable, "-m", "cdjax.main", "check", "site", "--json"], stdout=full, stderr=-1, text=True
        )
    (line,) = done.stderr.splitlines()
    assert (done.returncode, "No space left" in line) == (1, True)


RUNS = str(support.REPOSITORY / "experiments/results/brief.jsonl")
OTHER_COMMANDS = {
    "t.csv": ["table", RUNS, "--csv=t.csv"],
    "t.tex": ["table", RUNS, "--latex=t.tex"],
    "t.html": ["table", RUNS, "--html=t.html"],
    "model/model.json": ["table", RUNS, "--csv=model/model.json"],
    "p.csv": ["evaluate", "--masks=truth", "--labels=truth", "--per-pair=p.csv"],
    "errors/0.png": ["evaluate", "--masks=truth", "--labels=truth", "--errors=errors"],
}


@pytest.mark.parametrize("name", OTHER_COMMANDS)
def test_other_commands_keep_the_same_rule(site, capsys, name):
    save_image(Path("truth/0.png"), support.draw_pair(0)[2])
    (path := Path(name)).parent.mkdir(exist_ok=True)
    path.write_text("mine")
    command = OTHER_COMMANDS[name]
    assert main(command) == 1 and path.read_text() == "mine"
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == main(command) == 0
    path.write_bytes(path.read_bytes() + b"checked")
    assert main(command) == 1


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("m.onnx", "export model --out=m.onnx"),
        ("model/notes", "import best.pth --out=model --overwrite"),
        ("", "import best.pth --out=model"),
        ("", "import model/weights.safetensors --out=model --overwrite"),
        ("site/preview.png", "style site --out=site"),
    ],
)
def test_slow_commands_refuse_before_they_begin(site, capsys, name, command):
    if name:
        Path(name).write_text("mine")
    files = listing(site.parent)
    assert main(command.split()) == 1 and listing(site.parent).items() >= files.items()
    assert re.search("would be lost|overwrite the input", capsys.readouterr().err)


def test_a_pipe_is_not_replaced_by_a_file(site):
    os.mkfifo("t.csv")
    assert main(["table", RUNS, "--csv=t.csv", "--overwrite"]) == 1 and Path("t.csv").is_fifo()


def test_python_takes_overwrite_and_numpys_numbers(site, scenes):
    options = {"bands": np.array([1, 2, 3]), "threshold": np.float32(0.5)}
    scores = cdjax.evaluate("model", scenes / "test", **options)
    assert json.dumps(scores) == json.dumps(cdjax.evaluate("model", scenes / "test", threshold=0.5))
    Path("x.txt").write_text("mine")
    numbers = {"count": np.int64(2), "tile_size": np.int64(64), "seed": np.int64(1)}
    with pytest.raises(cdjax.UserError, match="add overwrite"):
        cdjax.suggest(site, out="x.txt", **numbers)
    assert len(cdjax.suggest(site, out="x.txt", overwrite=True, **numbers)) == 2

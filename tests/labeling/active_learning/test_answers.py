"""Answers outlast a GIS, other processes and new names, and all commands judge them alike."""

import concurrent.futures
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pyogrio.raw
import pytest
import rasterio
import rasterio.warp
import shapely

import cdjax
from cdjax.config.schema import to_settings
from cdjax.data.placing import Places
from cdjax.data.roots import open_layout
from cdjax.data.settings import SourceSettings
from cdjax.runtime.errors import UserError
from cdjax.training.planning import open_inputs
from tests import support
from tests.labeling.active_learning.support import SIDE, draw, write_site

PLACES = [(3, 5), (70, 100), (140, 9)]
FORMATS = Path(__file__).parents[2] / "formats/answers"


def places(root):
    return Places(open_layout(settings := SourceSettings(str(root))), settings)


def found(root):
    given, warnings = places(root).read()
    return [each[:3] for each in given], [each.code for each in warnings]


def answer(root, *pairs):
    session = cdjax.questions(root)
    for pair in pairs:
        for place in PLACES:
            session.mark(pair, [place], True)
    return [(pair, *place) for pair in pairs for place in PLACES]


def edit(root, change):
    content = json.loads((path := root / "answers.geojson").read_text())
    for feature in content["features"]:
        change(feature)
    path.write_text(json.dumps(content))


def save_in_a_gis(path, crs):
    layer, _, shapes, columns = pyogrio.raw.read(path)
    points = shapely.get_coordinates(shapely.from_wkb(shapes)).T
    moved = shapely.points(np.column_stack(rasterio.warp.transform(layer["crs"], crs, *points)))
    path.unlink()
    pyogrio.raw.write(path, shapely.to_wkb(moved), columns, layer["fields"], geometry_type="Point", crs=crs)


def without_images(feature):
    """As release 0.1 wrote it."""
    del feature["properties"]["images"], feature["properties"]["session"]


def rename(root, old, new, suffix=".tif"):
    for date in "AB":
        (root / date / f"{old}{suffix}").rename(root / date / f"{new}{suffix}")


@pytest.mark.parametrize("crs", [support.UTM["crs"], "EPSG:3857", "EPSG:4258", "EPSG:4326"])
def test_a_gis_may_save_them_in_any_crs_and_take_names_for_dates(tmp_path, crs):
    write_site(tmp_path, names := ["2021/05/03", "2021/06/01"])
    expected = answer(tmp_path, *names)
    save_in_a_gis(path := tmp_path / "answers.geojson", str(crs))
    assert "2021-05-03" in path.read_text()
    cdjax.questions(tmp_path).mark(names[0], [(50, 50)], False)
    assert found(tmp_path) == ([*expected, (names[0], 50, 50)], [])
    layer, _, shapes, _ = pyogrio.raw.read(path)
    points = shapely.get_coordinates(shapely.from_wkb(shapes)).T
    pixels = ~support.UTM["transform"] @ np.array(
        rasterio.warp.transform(layer["crs"], support.UTM["crs"], *points)
    )
    np.testing.assert_allclose(np.transpose(pixels)[:, ::-1] - 0.5, [*PLACES * 2, (50, 50)], atol=0.01)


def test_metres_without_a_crs_are_those_of_the_images(tmp_path):
    write_site(tmp_path, "a")
    expected = answer(tmp_path, "a")
    save_in_a_gis(path := tmp_path / "answers.geojson", str(support.UTM["crs"]))
    path.write_text(json.dumps({"features": json.loads(path.read_text())["features"]}))
    assert found(tmp_path) == (expected, [])


def test_processes_with_caches_of_their_own_lose_no_answer(tmp_path):
    program = """
import pathlib, sys
from cdjax.data import answers
print(flush=True), input()
for number in range(60):
    with answers.editing(pathlib.Path(sys.argv[1])) as features:
        features.append({"properties": {"answer": sys.argv[2] + str(number)}})
"""
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", program, tmp_path / "answers.geojson", name],
            env=os.environ | {"CDJAX_CACHE": str(tmp_path / name)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        for name in "ab"
    ]
    assert all(each.stdout.readline() for each in processes)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        list(pool.map(lambda each: each.communicate(b"\n"), processes))
    assert len(json.loads((tmp_path / "answers.geojson").read_text())["features"]) == 120


@pytest.mark.parametrize("painted", [(60, 60), PLACES[-1]])
def test_undo_never_takes_back_what_another_session_has_added(tmp_path, painted):
    write_site(tmp_path, "a")
    expected = answer(tmp_path, "a")
    one, other = cdjax.questions(tmp_path), cdjax.questions(tmp_path)
    one.undo()
    one.mark("a", [painted], True)
    other.undo()
    assert found(tmp_path)[0] == [*expected[:2], ("a", *painted)]
    other.mark("a", [(90, 90)], True)
    other.undo()
    other.undo()
    assert found(tmp_path)[0] == [expected[0], ("a", *painted)]


def test_answers_of_a_replaced_image_are_named_and_left_out_until_the_user_keeps_them(tmp_path, capsys):
    write_site(tmp_path, "ab")
    expected = answer(tmp_path, "a", "b")
    with rasterio.open(tmp_path / "B/b.tif") as file:
        profile, pixels = file.profile, file.read()
    with rasterio.open(tmp_path / "B/b.tif", "w", **profile | {"compress": "lzw"}) as file:
        file.write(pixels)
    assert found(tmp_path) == (expected, [])
    support.save_raster(tmp_path / "B/a.tif", draw(7)[1])
    assert len(cdjax.questions(tmp_path)) == 3
    assert "3 answers were given on images that have since been replaced" in capsys.readouterr().err
    assert "replaced" in support.checked(tmp_path)["problems"][0]
    edit(tmp_path, lambda each: each["properties"].update(images=None))
    assert found(tmp_path) == (expected, [])


def test_images_without_a_place_may_swap_names(tmp_path):
    for seed, name in enumerate("ab"):
        for date, image in zip("AB", draw(seed), strict=False):
            support.save_image(tmp_path / date / f"{name}.png", image)
    answer(tmp_path, "a")
    for old, new in ["ac", "ba", "cb"]:
        rename(tmp_path, old, new, ".png")
    assert found(tmp_path) == ([("b", *each) for each in PLACES], [])


def test_geometry_places_an_answer_whose_pair_is_renamed_or_blank(tmp_path):
    write_site(tmp_path, "a")
    beside = support.UTM | {"transform": support.UTM["transform"] @ rasterio.Affine.translation(SIDE, 0)}
    for date, image in zip("AB", draw(1), strict=False):
        support.save_raster(tmp_path / date / "b.tif", image, **beside)
    answer(tmp_path, "a", "b")
    edit(tmp_path, without_images)
    rename(tmp_path, "a", "c")
    expected = [(pair, *each) for pair in "cb" for each in PLACES]
    assert found(tmp_path) == (expected, [])
    edit(tmp_path, lambda each: each.update(properties={"pair": None, "answer": False}))
    assert found(tmp_path) == (expected, [])
    assert {each.answer for each in places(tmp_path).read()[0]} == {"False"}
    write_site(tmp_path, "d")
    assert found(tmp_path) == (expected[3:], ["ambiguous_answers"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda each: each["geometry"].update(coordinates=[0, 0]), "3 answers lie on no"),
        (lambda each: each["properties"].update(answer="no"), "marks change"),
        (lambda each: each["properties"].update(answer="pond"), "'pond' is none of"),
    ],
)
def test_check_refuses_what_training_refuses(tmp_path, change, message):
    write_site(site := tmp_path / "site", "a")
    answer(site, "a")
    edit(site, change)
    report = support.checked(site)
    assert not report["ok"] and message in report["problems"][0]
    with pytest.raises(UserError, match=message):
        support.train(site, tmp_path / "run")


@pytest.mark.parametrize("method", ["supervised", "fixmatch"])
def test_answers_on_a_copy_of_a_test_pair_are_neither_counted_nor_learnt(tmp_path, method):
    site = support.write_split_folders(tmp_path / "site")
    for date in "AB":
        (site / "unlabeled" / date).mkdir(parents=True)
        shutil.copy(site / "test" / date / "1.png", site / "unlabeled" / date / "x.png")
    cdjax.questions(site).mark("unlabeled/x", [(3, 5)], True)
    assert "only the drawn labels are learnt" in support.checked(site)["notes"][-1]
    config = cdjax.load_config(support.TINY_CONFIG, {"data.root": site, "method.name": method})
    assert not open_inputs(to_settings(config), None, tmp_path).probed


@pytest.mark.long
def test_label_and_suggest_keep_to_an_aoi_in_the_folder(tmp_path):
    for name, image in zip(("before", "after"), support.draw_pair(0, 256, 768), strict=False):
        support.save_raster(tmp_path / f"{name}.tif", image)
    area = shapely.affinity.affine_transform(
        shapely.box(300, 40, 400, 100), support.UTM["transform"].to_shapely()
    )
    crs = str(support.UTM["crs"])
    pyogrio.raw.write(tmp_path / "aoi.gpkg", shapely.to_wkb([area]), [], [], geometry_type="Polygon", crs=crs)
    assert [each.name for each in cdjax.suggest(tmp_path, 1)] == ["scene@0,256"]
    session = cdjax.questions(tmp_path)
    for _ in range(10):
        session.answer(question := session.next(), False)
        assert 40 <= question.row < 100 and 300 <= question.column < 400


def test_answers_keep_their_places_when_a_shift_is_removed(tmp_path, capsys):
    ground = cv2.GaussianBlur(np.random.default_rng(0).uniform(0, 255, (262, 256, 3)), (0, 0), 1.5)
    for name, image in {"before": ground[6:], "after": ground[:-6]}.items():
        support.save_raster(tmp_path / f"{name}.tif", image.astype(np.uint8))
    cdjax.questions(tmp_path, overrides={"data.align": False}).mark("scene", PLACES, True)
    cdjax.questions(tmp_path)
    assert "is moved onto the earlier one" in capsys.readouterr().err
    assert found(tmp_path) == ([("scene", *each) for each in PLACES], [])


def test_stored_answers_still_know_their_images(tmp_path):
    for date, factor in {"A": 3, "B": 7}.items():
        image = (np.arange(SIDE * SIDE * 3) * factor % 251).astype(np.uint8).reshape(SIDE, SIDE, 3)
        support.save_raster(tmp_path / date / "a.tif", image)
    shutil.copy(FORMATS / "v1_with_images/answers.geojson", tmp_path)
    assert found(tmp_path) == ([("a", *each) for each in PLACES], [])

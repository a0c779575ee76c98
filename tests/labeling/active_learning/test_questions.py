import json
import re
import shutil
from pathlib import Path

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pyogrio.raw
import pytest
import rasterio.warp
import scipy.optimize
import shapely

import cdjax
from cdjax.data.ground import _windows
from cdjax.imagery.pairs import Window
from cdjax.labeling.active_learning import probe
from cdjax.main import main
from cdjax.runtime.errors import UserError
from tests import support
from tests.labeling.active_learning.support import draw, write_site


def play(session, masks, count, name=True):
    for _ in range(count):
        question = session.next()
        session.answer(question, bool(masks[question.pair][question.row, question.column]) and name)


def iou(predict, masks):
    maps = [(predict(name), mask) for name, mask in masks.items()]
    return sum((one & other).sum() for one, other in maps) / sum((one | other).sum() for one, other in maps)


@pytest.fixture(scope="module")
def answered(tmp_path_factory):
    masks = write_site(root := tmp_path_factory.mktemp("site"))
    play(cdjax.questions(root), masks, 40)
    return root


@pytest.fixture
def site(answered, tmp_path):
    return shutil.copytree(answered, tmp_path / "site")


def test_answers_turn_the_map_from_all_change_to_fields_and_outlast_the_session(tmp_path):
    roofs, pairs = write_site(tmp_path), map(draw, range(4))
    fields = {
        name: (before != after).any(-1) & ~roof
        for name, (before, after, roof) in zip(roofs, pairs, strict=True)
    }
    session = cdjax.questions(tmp_path)
    assert iou(session.predict, {name: roofs[name] | fields[name] for name in roofs}) > 0.6
    assert iou(session.predict, fields) < 0.5
    play(session, fields, 40)
    session = cdjax.questions(tmp_path)
    assert len(session) == 40
    assert iou(session.predict, fields) > 0.6


@pytest.mark.long
def test_undo_restores_the_file_the_question_and_the_map(site):
    session, stored = cdjax.questions(site), (site / "answers.geojson").read_bytes()
    question, before = session.next(), session.predict("a")
    assert not before[np.s_[:3, :3]].any()
    session.mark("a", [(0, 0), (1, 1), (1, 20)], True)
    assert len(session) == 41 and session.predict("a")[:2, :2].all()
    session.answer(session.next(), None)
    session.undo()
    session.undo()
    assert ((site / "answers.geojson").read_bytes(), session.next()) == (stored, question)
    np.testing.assert_array_equal(session.predict("a"), before)


def test_a_gis_finds_each_answer_at_its_pixel_and_may_edit_it(site):
    layer, _, shapes, columns = pyogrio.raw.read(path := site / "answers.geojson")
    columns = dict(zip(layer["fields"], columns, strict=True))
    ground = rasterio.warp.transform(
        layer["crs"], support.UTM["crs"], *shapely.get_coordinates(shapely.from_wkb(shapes)).T
    )
    expected = support.UTM["transform"] @ (columns["column"] + 0.5, columns["row"] + 0.5)
    np.testing.assert_allclose(ground, expected, atol=0.01)

    content = json.loads(path.read_text())
    (longitude,), (latitude,) = rasterio.warp.transform(
        support.UTM["crs"], "EPSG:4326", [500_015], [4_599_985]
    )
    last = content["features"][-1]
    last["geometry"]["coordinates"] = [longitude, latitude]
    last["properties"] |= {"pair": "b", "answer": " Yes", "note": "mine", "action": None}
    path.write_text(json.dumps(content), encoding="utf-8-sig")
    session = cdjax.questions(site)
    assert session.predict("b")[1, 1]
    session.answer(session.next(), False)
    assert json.loads(path.read_text())["features"][-2]["properties"]["note"] == "mine"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"features": [', "is damaged"),
        ('{"features": [{"properties": {"mine": 1}}]}', "lacks the column"),
        ('{"features": [{"properties": {"format_version": 2}}]}', "Upgrade cdjax"),
        (
            '{"features": [{"properties": {"pair": "a", "row": 1, "column": 1, "answer": "x"}}]}',
            "data.classes",
        ),
    ],
)
def test_a_file_that_cannot_be_read_is_named_and_left_alone(site, text, message):
    (site / "answers.geojson").write_text(text)
    with pytest.raises(UserError, match=message):
        cdjax.questions(site)
    assert (site / "answers.geojson").read_text() == text


def test_stored_answers_of_version_1(tmp_path):
    write_site(tmp_path, "a")
    shutil.copy(Path(__file__).parents[2] / "formats/answers/v1/answers.geojson", tmp_path)
    session = cdjax.questions(tmp_path)
    assert len(session) == 3
    assert [session.predict("a")[place] for place in [(3, 3), (139, 3), (139, 11)]] == [True, False, False]


@pytest.mark.long
def test_val_and_test_are_never_asked_about_and_every_place_only_once(tmp_path):
    for split in ("train", "val", "test"):
        support.write_pairs(tmp_path / split, ["x"], folders=("A", "B"), height=36, width=36)
    session = cdjax.questions(tmp_path)
    session.mark("train/x", [(row, column) for row in range(36) for column in range(36) if row], False)
    asked = []
    while question := session.next():
        asked.append(question[:3])
        session.answer(question, None)
    assert sorted(asked) == [("train/x", 0, column) for column in range(36)]
    with pytest.raises(UserError, match="not asked about"):
        session.mark("val/x", [(1, 1)], True)


@pytest.mark.long
def test_in_a_scene_only_ground_without_a_worksheets_mark_is_asked_about(tmp_path):
    site = shutil.copytree(Path(__file__).parents[2] / "formats/suggestions/v1", tmp_path / "site")
    for name, image in zip(("before", "after"), support.draw_pair(0, 64, 96), strict=False):
        support.save_raster(site / f"{name}.tif", image)
    session, is_taken = cdjax.questions(site), np.zeros((64, 96), bool)
    is_taken[:32, :64] = is_taken[32:, 64:] = True  # A drawn tile, val and test.
    for _ in range(40):
        session.answer(question := session.next(), False)
        assert not is_taken[question.row, question.column]
    with pytest.raises(UserError, match="not asked about"):
        session.mark("scene", [(40, 70)], True)


@pytest.mark.long
def test_training_on_answers_alone_shows_no_score(site, tmp_path, capsys):
    keys = {"train__steps": 60, "data__seek_change": 0.5, "eval__every": 40, "method__name": "self_training"}
    keys["seed"] = 1  # From seed 0, the tiny network may not leave its first plateau within these steps.
    assert support.checked(site)["ok"]
    assert main(["train", *support.tiny_flags(site, tmp_path / "run", **keys)]) == 0
    assert "IoU" not in capsys.readouterr().out + re.sub(
        'src="[^"]*"', "", (tmp_path / "run/report.html").read_text()
    )
    results = json.loads((tmp_path / "run/results.json").read_text())
    assert (results["val"], results["test"], results["format_version"]) == (None, None, 2)
    assert (results["pairs"]["labeled"], results["answers"]) == (0, {"places": 40, "tiles": 4})
    detector = cdjax.load(tmp_path / "run")
    assert iou(lambda seed: detector.predict(*draw(seed)[:2]), {seed: draw(seed)[2] for seed in (8, 9)}) > 0.6

    assert support.train(site, tmp_path / "run", **keys) == results
    cdjax.questions(site).undo()
    with pytest.raises(UserError, match="answers differ"):
        support.train(site, tmp_path / "run", **keys)


@pytest.mark.long
def test_beside_drawn_labels_the_answers_fill_some_early_batches_and_no_score(site, tmp_path):
    for seed in range(10, 16):
        before, after, _ = draw(seed)
        for folder, image in {"A": before, "B": after, "label": np.full((144, 144), 255, np.uint8)}.items():
            image[0, 0] = 0
            support.save_raster(site / folder / f"{seed}.tif", image)
    keys = {"data.root": site, "train.steps": 10, "data.labeled_fraction": 1.0, "data.min_scale": 1.0}
    keys["data.change_values"] = "255"
    batches = cdjax.batches(cdjax.load_config(support.TINY_CONFIG, keys))
    is_probed = [(batch["labeled"]["label"] == 1).mean() < 0.9 for batch in batches]
    assert np.flatnonzero(is_probed).tolist() == [1, 3]
    test = support.train(site, tmp_path / "run", train__steps=4, data__change_values="255")["test"]
    assert test["tp"] + test["fn"] == 144**2 - 1


@pytest.mark.long
def test_classes_are_asked_for_and_learnt(tmp_path):
    masks, keys = write_site(tmp_path / "site"), {"data.classes": "field,roof"}
    session = cdjax.questions(tmp_path / "site", overrides=keys)
    with pytest.raises(UserError, match="none of field, roof"):
        session.answer(session.next(), "pond")
    play(session, masks, 30, "Roof")
    config = cdjax.load_config(support.TINY_CONFIG, keys | {"train.steps": 60, "data.seek_change": 0.5})
    cdjax.train(config, tmp_path / "run", data=tmp_path / "site")
    detector = cdjax.load(tmp_path / "run")
    *dates, mask = draw(9)
    assert (detector.classify(*dates)[mask] == detector.classes["roof"]).mean() > 0.7


def test_without_a_yes_training_says_so(tmp_path):
    write_site(tmp_path, "a")
    cdjax.questions(tmp_path).mark("a", [(0, 0)], False)
    with pytest.raises(UserError, match="marks change"):
        support.train(tmp_path, tmp_path / "run")


def test_the_probe_finds_the_optimum_that_scipy_finds():
    cells, counts = support.normal(30, 6).astype(float), np.linspace(0, 1, 30)
    changed, start = cells[:, 2] > 0, probe.Probe.of_prior(first := np.arange(6) / 5).weights

    def loss(weights):
        return (
            counts @ np.log1p(np.exp(np.where(changed, -1, 1) * (cells @ weights)))
            + sum((weights - start) ** 2) / 2
        )

    expected = scipy.optimize.minimize(loss, start.astype(float)).x
    np.testing.assert_allclose(probe.Probe.fit(first, cells, changed, counts).weights, expected, atol=1e-3)


@hypothesis.given(*[st.integers(0, 50)] * 2, *[st.integers(1, 1500)] * 2)
def test_tiles_cover_each_pixel_once(top, left, height, width):
    cover = np.zeros((top + height, left + width), int)
    for window in _windows(whole := Window(top, left, height, width)):
        cover[window.slices] += 1
    assert (cover[whole.slices] == 1).all() and cover.sum() == height * width

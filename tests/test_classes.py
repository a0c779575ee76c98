"""Classes of change, from labels to maps. What grows brighter is built, and what fades is demolished."""

import dataclasses
import json
import sqlite3

import jax
import numpy as np
import onnxruntime
import PIL.Image
import pyogrio.raw
import pytest
import rasterio
import shapely

import cdjax
from cdjax import testing
from cdjax.evaluation.scores.bootstrap import Blocks
from cdjax.evaluation.scores.counts import Tally
from cdjax.imagery.labels.classes import parse_classes
from cdjax.imagery.pairs import Pair
from cdjax.main import main
from cdjax.methods import METHODS
from cdjax.models import NETWORKS, class_head
from cdjax.models.class_head import require_dates
from cdjax.models.ops.lowering import lowering
from cdjax.runtime.errors import UserError
from tests import support
from tests.support import checked, save_image, save_raster
from tests.tiny import Tiny

CLASSES = "built:3,demolished:7"


def draw(seed, height=40, width=48):
    before, after, mask = support.draw_pair(seed, height, width)
    brighter = after.astype(int).sum(-1) > before.astype(int).sum(-1)
    return before, after, (mask > 0) * np.where(brighter, 3, 7).astype(np.uint8)


def write_set(root, paint=lambda mask: mask):
    for seed in range(16):
        folder = root / ("train" if seed < 10 else "val" if seed < 13 else "test")
        before, after, mask = draw(seed)
        for name, array in {"A": before, "B": after, "label": paint(mask)}.items():
            save_image(folder / name / f"{seed}.png", array)
    return root


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("classes")
    keys = {"data__labeled_fraction": 1.0, "data__seek_change": 0.5, "train__steps": 80, "eval__every": 40}
    support.train(write_set(folder / "data"), folder / "run", data__classes=CLASSES, **keys)
    return folder / "run"


def with_unchanged(run, folder):
    """The same model, with `demolished` as no change."""
    (folder / "model").mkdir()
    record = json.loads((run / "model/model.json").read_text())
    record["classes"]["members"][1]["is_change"] = False
    (folder / "model/model.json").write_text(json.dumps(record))
    (folder / "model/weights.safetensors").symlink_to(run / "model/weights.safetensors")
    return folder / "model"


def evaluate(capsys, *arguments):
    capsys.readouterr()
    assert main(["evaluate", *map(str, arguments)]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.long
def test_it_learns_the_direction_and_every_way_of_scoring_agrees(run, tmp_path, capsys):
    test, detector = json.loads((run / "results.json").read_text())["test"], cdjax.load(run)
    assert min(each["iou"] for each in test["classes"].values()) > 0.6
    assert detector.classes == {"built": 3, "demolished": 7}
    matrix = np.zeros((8, 8), int)
    for seed in range(13, 16):
        *dates, mask = draw(seed)
        np.add.at(matrix, (mask, found := detector.classify(*dates, overlap=0)), 1)
        save_image(tmp_path / f"masks/{seed}.png", found)
    assert test["confusion"]["pixels"] == matrix[np.ix_([0, 3, 7], [0, 3, 7])].tolist()
    assert "Mapped as demolished" in (run / "report.html").read_text()

    elsewhere = f"--data={run.parent / 'data/test'}"
    assert evaluate(capsys, run, elsewhere)["confusion"] == test["confusion"]
    of_masks = evaluate(
        capsys, f"--masks={tmp_path / 'masks'}", elsewhere, f"--config.data.classes={CLASSES}"
    )
    assert (of_masks["classes"], of_masks["objects"]["true"]) == (test["classes"], 6)
    binary = evaluate(capsys, run, f"--data={run.parent / 'data'}", "--config.data.change_values=3,7")
    assert "classes" not in binary and binary["iou"] == pytest.approx(test["iou"], abs=0.002)


def test_the_files_of_a_map_have_the_class(run, tmp_path):
    *dates, truth = draw(99, 300, 80)
    paths = [save_raster(tmp_path / f"{index}.tif", date) for index, date in enumerate(dates)]
    out = {
        name: tmp_path / file
        for name, file in {"polygons": "m.gpkg", "probability": "p.tif", "preview": "m.jpg"}.items()
    }
    detector = cdjax.load(with_unchanged(run, tmp_path))
    for _ in range(2):
        summary = detector.write(*paths, tmp_path / "m.tif", flips=True, **out)
    with rasterio.open(tmp_path / "m.tif") as file, rasterio.open(out["probability"]) as other:
        mask, probability = file.read(1), other.read(1)
        assert (file.tags()["CLASS_7"], file.tags()["UNCHANGED_CLASSES"]) == ("demolished", "7")
        assert file.colormap(1)[3] != file.colormap(1)[7]
    assert "<Category>built</Category>" in (tmp_path / "m.tif.aux.xml").read_text()
    assert (mask == truth).mean() > 0.9 and set(np.unique(mask)) == {0, 3, 7}
    assert summary.changed_m2 == 100 * (mask == 3).sum()
    assert np.median(probability[mask == 3]) > 0.5 > 3 * np.median(probability[mask == 7])
    np.testing.assert_array_equal(detector.predict(*dates, flips=True), mask == 3)
    metadata, _, _, columns = pyogrio.raw.read(out["polygons"])
    columns = dict(zip(metadata["fields"], columns, strict=True))
    for name, value in detector.classes.items():
        assert (
            columns["pixels"][(columns["class"] == name) & (columns["value"] == value)].sum()
            == (mask == value).sum()
        )
    detector.write(*dates, tmp_path / "m.png", flips=True)
    np.testing.assert_array_equal(PIL.Image.open(tmp_path / "m.png"), mask)


@pytest.mark.long
@pytest.mark.parametrize("whole_batches", [True, False])
def test_onnx_has_the_class(run, tmp_path, monkeypatch, whole_batches):
    monkeypatch.setattr(Tiny, "exports_whole_batches", whole_batches)
    model, (before, after, _) = with_unchanged(run, tmp_path), draw(5, 32, 32)
    detector = cdjax.load(model)
    assert main(["export", str(model), f"--out={tmp_path / 'm.onnx'}"]) == 0
    (change,), (classes,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(
        ["probability", "classes"], {"before": before[None], "after": after[None]}
    )
    np.testing.assert_allclose(change, detector.probability(before, after), atol=1e-4)
    expected = detector.classify(before, after)
    np.testing.assert_array_equal(
        np.array([3, 7])[classes.argmax(0)] * (classes.sum(0) > detector.threshold), expected
    )
    assert main(["export", str(model), f"--out={tmp_path / 'd.onnx'}", "--deepness"]) == 0
    dates = np.dstack([before, after]).transpose(2, 0, 1)[None] / np.float32(255)
    ((channels,),) = onnxruntime.InferenceSession(tmp_path / "d.onnx").run(None, {"dates": dates})
    np.testing.assert_array_equal(np.array([0, 3, 7])[channels.argmax(0)], expected)


def test_prepared_data_keeps_its_classes(run, tmp_path, capsys):
    root = run.parent / "data"
    assert main(["prepare", str(root), f"--out={tmp_path / 'p'}", f"--config.data.classes={CLASSES}"]) == 0
    assert json.loads((tmp_path / "p/cdjax.json").read_text())["format_version"] == 2
    assert (
        checked(tmp_path / "p")["splits"]["val"]["classes"]
        == checked(root, classes=CLASSES)["splits"]["val"]["classes"]
    )
    expected = json.loads((run / "results.json").read_text())["test"]["confusion"]
    assert evaluate(capsys, run, f"--data={tmp_path / 'p'}")["confusion"] == expected
    assert "other classes" in checked(tmp_path / "p", classes="a:3+7")["problems"][0]


@pytest.mark.long
def test_fine_tuning_takes_other_classes_or_none(run, tmp_path):
    for name, keys in {"one": {"data__classes": "any:3+7"}, "none": {"data__change_values": "3"}}.items():
        keys |= {"model__pretrained": run / "model", "train__steps": 1, "method__name": "supervised"}
        support.train(run.parent / "data", tmp_path / name, **keys)
    assert (cdjax.load(tmp_path / "one").classes, cdjax.load(tmp_path / "none").classes) == ({"any": 3}, {})
    assert json.loads((tmp_path / "none/model/model.json").read_text())["format_version"] == 1
    with pytest.raises(UserError, match="differ in their classes"):
        cdjax.load(run, tmp_path / "one").predict(*draw(0)[:2])


def test_a_network_that_hides_the_dates_is_refused_at_once(tmp_path, monkeypatch):
    class Blind(Tiny):
        def __call__(self, *arguments, **options):
            return super().__call__(*arguments, **options).replace(dates=())

    monkeypatch.setitem(NETWORKS, "tiny", Blind)
    with pytest.raises(UserError, match="Blind gives no `dates`"):
        support.train(tmp_path / "nowhere", tmp_path / "run", data__classes=CLASSES)
    assert require_dates(Tiny()).dates


def in_palette(mask):
    image = PIL.Image.fromarray(mask)
    image.putpalette(np.random.default_rng(0).integers(0, 256, 768).tolist())
    return image


@pytest.mark.parametrize(
    ("classes", "paint"),
    [
        (" built = 3.0 ; demolished : 7,", PIL.Image.fromarray),
        (CLASSES, in_palette),
        ("none:0+1,built:4,demolished:8", lambda mask: PIL.Image.fromarray(mask + 1)),
        ("built:300,demolished:700+5", lambda mask: PIL.Image.fromarray(mask * np.uint16(100))),
        (
            "built:#FF0000,demolished:#ffffff",
            lambda mask: PIL.Image.fromarray(np.dstack([mask > 0, mask == 7, mask == 7]) * np.uint8(255)),
        ),
    ],
)
def test_masks_in_every_form_count_alike(tmp_path, classes, paint):
    support.write_pairs(tmp_path, "a", ("A", "B"))
    (tmp_path / "label").mkdir()
    paint(mask := draw(0)[2]).save(tmp_path / "label/a.png")
    counts = checked(tmp_path, classes=classes)["splits"]["all"]["classes"]
    assert counts == {"built": (mask == 3).sum(), "demolished": (mask == 7).sum()}


def test_a_class_of_255_keeps_its_value_in_a_map():
    classes = parse_classes("a:255,b:#ff0000,c:1")
    assert (classes.codes, classes.nodata) == ([255, 2, 1], 254)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"classes": "built:3"}, r"hold 7 \(.*does not name"),
        ({"classes": "a:3,A:7"}, "the name a twice"),
        ({"classes": CLASSES, "ignore_values": "7"}, "the value 7 twice"),
        ({"classes": "built:"}, "NAME:VALUE"),
        ({"classes": CLASSES, "unchanged_classes": "bilt"}, "Did you mean 'built'"),
        ({"classes": CLASSES, "unchanged_classes": "built,demolished"}, "every class"),
        ({"classes": CLASSES, "change_values": "3"}, "one of them"),
        ({"class_field": "kind"}, "needs data.classes"),
    ],
)
def test_a_mistake_gets_a_line(run, keys, message):
    with pytest.raises(UserError, match=message):
        support.dataset(run.parent / "data", **keys)


def test_polygons_take_their_class_from_a_column(tmp_path):
    for name, date in zip(("before", "after"), draw(0, 64, 64), strict=False):
        save_raster(tmp_path / f"{name}.tif", date)
    boxes = [
        support.ground_box(0, 0, 10, 10),
        support.ground_box(20, 0, 25, 4),
        support.ground_box(40, 0, 42, 2),
    ]

    def counted(column, values, **keys):
        support.save_shapes(tmp_path / "labels.gpkg", boxes, **{column: values})
        report = checked(tmp_path, **keys)
        return report["splits"]["all"].get("classes") or report["problems"][0]

    expected = {"built": 104, "demolished": 20}
    assert counted("class", ["Built ", "demolished", "built"], classes="built,demolished") == expected
    assert counted("art", [3.0, 7.0, 4.0], classes="built:3+4,demolished:7", class_field="ART") == expected
    assert counted("type", [3, 7, 9], classes=CLASSES, ignore_values="9") == {"built": 100, "demolished": 20}
    assert "holds shed, which" in counted("class", ["built", "shed", "built"], classes=CLASSES)
    assert "1 polygons" in counted("class", ["built", None, "built"], classes=CLASSES)
    assert "class_field" in counted("art", [3, 7, 3], classes=CLASSES)


@pytest.mark.long
def test_a_worksheet_offers_the_classes(tmp_path):
    for name, date in zip(("before", "after"), draw(0, 128, 128), strict=False):
        save_raster(tmp_path / f"{name}.tif", date)
    cdjax.suggest(
        tmp_path, 3, sheet := tmp_path / "r.gpkg", tile_size=64, overrides={"data.classes": CLASSES}
    )
    offered = sqlite3.connect(sheet).execute(
        "select value from gpkg_data_columns join gpkg_data_column_constraints using (constraint_name) "
        "where table_name = 'change' and column_name = 'class'"
    )
    assert offered.fetchall() == [("built",), ("demolished",)]
    _, _, tiles, _ = pyogrio.raw.read(sheet, layer="tiles")
    drawn = shapely.to_wkb(shapely.buffer(shapely.from_wkb(tiles[:2]), [-270, -220], join_style="mitre"))
    column = np.array(["built", "demolished"], object)
    pyogrio.raw.write(
        sheet,
        drawn,
        [column],
        ["class"],
        layer="change",
        append=True,
        geometry_type="Polygon",
        crs="EPSG:32633",
    )
    support.edit_geopackage(sheet, "update tiles set done = 1")
    totals = [split["classes"] for split in checked(tmp_path, classes=CLASSES)["splits"].values()]
    assert [sum(each[name] for each in totals) for name in column] == [100, 400]


@pytest.mark.long
def test_xbd_has_the_published_counts(shared):
    grades = "intact:1,minor:2,major:3,destroyed:4"
    splits = checked(shared / "data/xBD-Michael/train", classes=grades, ignore_values="255")["splits"]
    assert list(splits["all"]["classes"].values()) == [3_030_469, 1_271_856, 687_434, 112_270]
    sample = shared / "data/samples/xbd"
    (by_class,) = (split["classes"] for split in checked(sample, classes=grades)["splits"].values())
    (damaged,) = (split["changed_pixels"] for split in checked(sample)["splits"].values())
    assert all(by_class.values()) and sum(by_class.values()) - by_class["intact"] == damaged


def test_the_scores_of_classes_by_hand():
    label, found = np.uint8([[0, 0, 1, 1, 1, 2, 2, 2, 255]]), np.array([[0, 1, 1, 1, 2, 2, 2, 0, 1]])
    blocks = Blocks([0.5], parse_classes("a:1,b:2"))
    blocks.add_part(
        Pair(scene="x", labeled=True), (0, 0), None, np.float32([found > 0, found == 1, found == 2]), label
    )
    scores = blocks.scores(0.5)
    assert scores["confusion"]["pixels"] == [[1, 1, 0], [0, 2, 1], [1, 0, 2]]
    assert scores["mean_class_iou"] == pytest.approx((2 / 4 + 2 / 4) / 2)
    assert "xview2" not in scores


@pytest.mark.parametrize("seed", range(8))
def test_xview2s_score_counts_four_classes_even_if_one_is_absent(seed):
    def f1(true, found):
        return 2 * (true & found).sum() / max(true.sum() + found.sum(), 1)

    label, noise = (random := np.random.default_rng(seed)).integers(4 + seed % 2, size=(2, 20, 20))
    found = np.where(random.random(label.shape) < 0.7, label, noise)
    tally = Tally([0.5], parse_classes("a:1,b:2,c:3,d:4"))
    tally.add(np.float32([found > 0, *(found == n for n in range(1, 5))]), label)
    damage = 4 / sum(1 / (f1(label[label > 0] == n, found[label > 0] == n) + 1e-6) for n in range(1, 5))
    expected = 0.3 * f1(label > 0, found > 0) + 0.7 * damage
    assert tally.class_scores(0.5)["xview2"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("network", "method"),
    [
        *((name, "supervised") for name in sorted(NETWORKS.keys() - {"tiny"})),
        *(("tiny", name) for name in METHODS),
    ],
)
def test_every_network_and_method_takes_classes(network, method):
    learner = dataclasses.replace(testing._learner(NETWORKS[network](), METHODS[method]()), classes=3)
    with lowering("accelerator"):
        state, _ = jax.eval_shape(
            learner.step, learner.state_shapes(), testing._batch(learner.method, 2, (32, 32))
        )
    assert class_head.NAME in state.student["params"]

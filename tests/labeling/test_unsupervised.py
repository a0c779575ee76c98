import json

import numpy as np
import pyogrio
import pytest
import rasterio
import scipy.ndimage

import cdjax
from cdjax.imagery.bands import RGB
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.origins import origin_of
from cdjax.imagery.pairs import Window
from cdjax.labeling.active_learning.features import Scale
from cdjax.main import main
from cdjax.runtime.errors import UserError
from tests.labeling.active_learning.support import write_site
from tests.support import save_raster

METHODS = ["cva", "irmad", pytest.param("probe", marks=pytest.mark.long)]


def scene(height=140, width=260):
    """Four bands under another light, and a block of change where two of the probe's tiles meet."""
    random = np.random.default_rng(0)
    before = random.normal(1000, 100, (height, width, 4))
    after, mask = 1.1 * before + random.normal(0, 10, before.shape), np.zeros((height, width), bool)
    mask[30:70, 100:160] = True
    after[mask] += 900, -500, 700, 800
    return before.astype(np.uint16), after.astype(np.uint16), mask


def iou(one, other):
    return (one & other).sum() / (one | other).sum()


def read(path):
    with rasterio.open(path) as file:
        return file.read(1)


@pytest.fixture
def site(tmp_path):
    for name, image in zip(("before", "after"), scene(), strict=False):
        save_raster(tmp_path / "site" / f"{name}.tif", image)
    return tmp_path / "site"


@pytest.mark.parametrize("method", METHODS)
def test_predict_without_a_model_writes_every_output(site, tmp_path, method):
    names = {"out": "map.tif", "probability": "p.tif", "polygons": "o.gpkg", "preview": "v.png"}
    flags = [f"--{option}={tmp_path / name}" for option, name in names.items()]
    assert (
        main(["predict", str(site / "before.tif"), f"--method={method}", str(site / "after.tif"), *flags])
        == 0
    )
    mapped = read(tmp_path / "map.tif") > 0
    assert iou(mapped, scene()[2]) > 0.8
    np.testing.assert_array_equal(read(tmp_path / "p.tif") > 0.5, mapped)
    assert pyogrio.read_info(tmp_path / "o.gpkg")["features"] == scipy.ndimage.label(mapped)[1]
    assert (tmp_path / "v.png").exists()
    assert origin_of(tmp_path / "map.tif").files["after"] == site / "after.tif"


@pytest.mark.parametrize("method", METHODS)
def test_identical_dates_odd_bands_and_nodata(method):
    (before, after, mask), detector = scene(80, 140), cdjax.unsupervised(method)
    assert not detector.predict(before, before.copy()).any()
    before, after = (
        np.dstack([each, each[..., 0], np.full_like(each[..., 0], 7)]) for each in (before, after)
    )
    after[:, :50] = 0
    probability = detector.probability(before, after, nodata=0)
    assert np.isnan(probability[:, :50]).all() and np.isfinite(probability[:, 50:]).all()
    assert iou(probability > 0.5, mask) > 0.8
    assert np.isnan(detector.probability(before, after * 0, nodata=0)).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--flips"], "option of a trained model"),
        (["--workers=2"], "need a model"),
        (["--size=0"], "above 0"),
        (["--size=9", "--method=cva"], "Leave out --size"),
        (["--bands=5"], "bands 1 to 4"),
        (["--config.data.bands=1"], "--answers"),
        (["--method=cva", "third.tif"], "without a model"),
    ],
)
def test_mistakes_are_named(site, capsys, flags, message):
    dates = [str(site / f"{name}.tif") for name in ("before", "after")]
    words = [*(each for each in flags if each[0] != "-"), *dates, *(each for each in flags if each[0] == "-")]
    assert main(["predict", *words, f"--out={site.parent / 'map.tif'}"]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("count", "metres", "side", "size", "cell"),
    [
        (3, 0.5, 512, None, 4),
        (3, 10, 5000, None, 1),
        (6, 10, 5000, 400, 5),
        (6, None, 5000, None, 1),
        (3, None, 5000, None, 4),
        (3, None, 512, None, 8),
        (3, None, 512, 8, 1),
        (3, 0.01, 5000, None, 16),
    ],
)
def test_the_scale_follows_the_size_the_pixels_or_the_bands(count, metres, side, size, cell):
    fields = {"numbers": tuple(range(1, count + 1)), "metadata": Metadata(count, "uint8", pixel_size=metres)}
    assert Scale.of(type(RGB)(**vars(RGB) | fields), side, size).cell == cell


@pytest.mark.long
def test_the_page_the_saved_map_and_predict_show_one_map_of_the_answers(site, tmp_path):
    session, mask = cdjax.questions(site, size=160), scene()[2]
    for _ in range(10):
        session.answer(question := session.next(), bool(mask[question.row, question.column]))
    session.mark("scene", [(120, 130)], True)
    shown = session.predict("scene")
    assert iou(shown, mask) > 0.8 and shown[120:122, 130:132].all()
    np.testing.assert_array_equal(session.map.label("scene", Window(20, 90, 30, 80)), shown[20:50, 90:170])
    assert iou(session.map.label("scene", Window(0, 0, 140, 260), 4, wait=False) > 0, shown[2::4, 2::4]) > 0.9

    assert session.save(tmp_path / "saved.tif").changed_pixels == shown.sum()
    dates = [str(site / f"{name}.tif") for name in ("before", "after")]
    assert main(["predict", *dates, f"--answers={site}", f"--out={tmp_path / 'again.tif'}"]) == 0
    for name in ("saved.tif", "again.tif"):  # The size was stored with the answers.
        np.testing.assert_array_equal(read(tmp_path / name) > 0, shown)
    assert json.loads((site / "answers.geojson").read_text())["features"][0]["properties"]["size"] == 160
    with pytest.raises(UserError, match="overwrite the input"):
        session.save(site / "before.tif")


@pytest.mark.long
def test_several_pairs_are_saved_in_a_folder_with_their_classes(tmp_path):
    write_site(tmp_path / "site", "ab")
    session = cdjax.questions(tmp_path / "site", overrides={"data.classes": "field,roof"})
    session.mark("a", [(0, 0)], "roof")
    session.mark("b", [(0, 0)], "field")
    assert session.save(tmp_path / "maps").pairs == 2
    assert [read(tmp_path / f"maps/{name}.tif")[0, 0] for name in "ab"] == [2, 1]

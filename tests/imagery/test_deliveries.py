"""Deliveries of providers and labelling tools: those that ../shared/cases/files.py writes, and their kin."""

import json
import runpy
import shutil

import numpy as np
import pytest
import shapely
from rasterio.enums import ColorInterp

from cdjax.imagery.bands import RGB
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.metadata import Metadata
from cdjax.runtime.errors import UserError
from tests.imagery import support
from tests.imagery.support import (
    AFTER,
    BEFORE,
    DEEP,
    DEEP_AFTER,
    DEEP_BEFORE,
    MASK,
    assert_undisturbed,
    detector,
    problems,
    tagged,
    verdict,
    with_label,
)
from tests.support import checked, counts, save_image, save_raster, write_pairs

CASES = {  # Bands, changed and ignored pixels, and the one problem.
    "landsat7_level1": (5, 4096, 0, None),
    "landsat7_whole_product": (6, 4096, 0, None),
    "landsat_level2_with_level1": (7, 4096, 0, "(Level 2) and the later is top-of-atmosphere (Level 1)"),
    "oscd_as_published": (13, 24576, 0, None),
    "sentinel2_cogs_across_baselines": (4, 4096, 0, None),
    "hls_two_sensors": (8, 4096, 0, None),
    "colour_tags_differ": (3, 4096, 0, None),
    "hls_fmask": (4, 4096, 4608, None),
    "scl_in_the_stack": (4, 4096, 4608, None),
    "white_collar": (3, 4096, 8192, None),
    "radar_decibels_and_power": (2, 4096, 0, "before seems to be in decibels"),
    "labelme_background_hole": (3, 23040, 0, None),
    "labelme_windows_encoding": (None, 0, 0, "save it as UTF-8"),
    "planetscope_delivery": (4, 4096, 4608, None),
    "cvat_segmentation_export": (3, 24576, 0, None),
    "sentinel2_l1c_clouds": (4, 4096, 4608, None),
    "safe_without_scl": (4, 4096, 0, "a date has no SCL"),
    "zipped_safe": (None, 0, 0, "SAFE.zip. Unpack them."),
    "web_mercator_pixel_size": (3, 4096, 0, None),
}
CLOUD = np.s_[:4, :6]


@pytest.fixture(scope="module")
def writers(shared):
    return runpy.run_path(str(shared / "cases" / "files.py"))


@pytest.mark.parametrize("name", CASES)
def test_check(writers, tmp_path, name):
    bands, changed, ignored, problem = CASES[name]
    writers[name](tmp_path)
    report = checked(tmp_path)
    assert (report["bands"] and report["bands"]["available"], *verdict(tmp_path)[:2]) == (
        bands,
        changed,
        ignored,
    )
    assert {problem in line for line in report["problems"] if problem} == ({True} if problem else set())
    assert problem or not report["problems"]


@pytest.mark.parametrize(
    "name", ["landsat7_level1", "landsat7_whole_product", "landsat_level2_with_level1", "hls_two_sensors"]
)
def test_two_sensors_agree_on_unchanged_ground(writers, tmp_path, name):
    """Its noise is 96 ten-thousandths of reflectance, and two different bands lie twenty times that apart."""
    writers[name](tmp_path)
    dates = sorted(
        (path for path in tmp_path.iterdir() if path.is_dir()),
        key=lambda path: path.name[17:] or -ord(path.name[0]),
    )
    pair = FilePair(scene="", labeled=False, before=dates[0], after=dates[1])
    before, after = pair.read()[:2]
    difference = np.abs(before.astype(float) - after) * pair.describe().scales
    assert difference[writers["_truth"]()[0] == 0].max() < 0.011


def test_oscd_has_its_published_splits(writers, tmp_path):
    writers["oscd_as_published"](tmp_path)
    assert counts(checked(tmp_path)) == {"train": (5, 5, 20480), "test": (1, 1, 4096)}


def test_the_offset_that_the_refusal_names_mends_the_pair(tmp_path, capsys):
    paths = save_raster(tmp_path / "a.tif", DEEP_BEFORE), save_raster(tmp_path / "b.tif", DEEP_AFTER + 1000)
    with pytest.raises(UserError, match=r"Remove it with after_offset=-1000\. .* accept=offset"):
        detector(DEEP).probability(*paths)
    assert_undisturbed(*paths, deep=True, after_offset=-1000)
    assert "offset" not in capsys.readouterr().err


def test_an_archive_is_to_be_unpacked(writers, tmp_path):
    writers["zipped_safe"](tmp_path)
    with pytest.raises(UserError, match=r"SAFE\.zip is an archive\. Unpack it"):
        detector(DEEP).probability(*sorted(tmp_path.glob("*.zip")))


def test_web_mercator_has_its_size_on_the_ground(writers, tmp_path, capsys):
    writers["web_mercator_pixel_size"](tmp_path)
    model, dates = (
        detector(RGB, Metadata(3, "uint8", pixel_size=1.0)),
        (tmp_path / "before.tif", tmp_path / "after.tif"),
    )
    assert model.probability(*dates, resample=True).shape == pytest.approx((256, 256), abs=1)
    model.probability(*dates)
    assert "Warning" not in capsys.readouterr().err


@pytest.mark.parametrize("turned", ["before", "after", "both"])
def test_colour_tags_give_the_order(tmp_path, turned):
    tags = {"colorinterp": [ColorInterp.blue, ColorInterp.green, ColorInterp.red]}
    for date, image in {"before": BEFORE, "after": AFTER}.items():
        if turned in (date, "both"):
            tagged(tmp_path / f"{date}.tif", image[..., ::-1], tags, photometric="MINISBLACK")
        else:
            save_raster(tmp_path / f"{date}.tif", image)
    model = detector(RGB, Metadata(3, "uint8", tags=("red", "green", "blue")))
    assert_undisturbed(tmp_path / "before.tif", tmp_path / "after.tif", model=model)


def test_tags_that_disagree_with_descriptions_get_a_note(tmp_path):
    save_raster(tmp_path / "before.tif", BEFORE)
    tagged(tmp_path / "after.tif", AFTER[..., ::-1], {"descriptions": ("blue", "green", "red")})
    assert_undisturbed(tmp_path / "before.tif", tmp_path / "after.tif")
    assert "colour tags and its bands' descriptions disagree" in verdict(with_label(tmp_path))[2]


def test_a_model_of_one_sensor_finds_its_colours_in_another(tmp_path):
    model = detector(DEEP, Metadata(4, "uint16", ("b1", "b2", "b3", "b4"), sensor="Landsat 4-7"))
    names = {"descriptions": ("B1", "B2", "B3", "B4", "B5")}
    dates = [
        tagged(tmp_path / f"LC08_190028_{year}0616.tif", np.dstack([image[..., 3:] // 2, image]), names)
        for year, image in ((2019, DEEP_BEFORE), (2023, DEEP_AFTER))
    ]
    assert_undisturbed(*dates, deep=True, model=model)


@pytest.mark.parametrize(
    ("name", "clear", "cloud"),
    [("SCL", 4, 9), ("QA_PIXEL", 21824, 22280), ("QA60", 0, 1024), ("Fmask", 1, 4), ("cloud_mask", 0, 1)],
)
@pytest.mark.parametrize("is_a_band", [True, False])
def test_a_quality_layer_masks_and_is_no_band_or_label(tmp_path, name, clear, cloud, is_a_band):
    for date, image in {"before": DEEP_BEFORE, "after": DEEP_AFTER}.items():
        layer = np.full(MASK.shape, clear, np.uint16)
        layer[CLOUD] = cloud if date == "after" else clear
        if is_a_band:
            tagged(tmp_path / f"{date}.tif", np.dstack([layer, image]), {"descriptions": (name, *"pqrs")})
        else:
            save_raster(tmp_path / f"{date}.tif", image), save_raster(tmp_path / f"{date}_{name}.tif", layer)
    dates = tmp_path / "before.tif", tmp_path / "after.tif"
    assert_undisturbed(*dates, deep=True, missing=CLOUD)
    assert_undisturbed(*dates, deep=True, keep_clouds=True)
    assert counts(checked(tmp_path)) == {"all": (1, 0, 0)}
    assert verdict(with_label(tmp_path))[1] == 24
    assert bool(problems(tmp_path)) == (name == "cloud_mask" and not is_a_band)


def test_extras_beside_radar_are_skipped_and_amplitude_is_told_from_power(tmp_path):
    power = np.float32(DEEP_BEFORE[..., :2] / 20_000)
    for date, image in {"before": power, "after": np.sqrt(power)}.items():
        for name, band in {"VV": 0, "VH": 1, "inc_map": 0, "dem": 0, "thumbnail": 1}.items():
            save_raster(tmp_path / date / f"S1A_{name}.tif", image[..., band])
    (problem,) = problems(with_label(tmp_path))
    assert "Before seems to be radar power, and after amplitude" in problem
    assert checked(tmp_path)["bands"]["names"] == ["vv", "vh"]


@pytest.mark.parametrize("value", [65535, 1, 7000])
def test_a_collar_of_any_value(tmp_path, value):
    after = DEEP_AFTER.copy()
    after[:, :8] = value
    save_raster(tmp_path / "before.tif", DEEP_BEFORE), save_raster(tmp_path / "after.tif", after)
    assert (verdict(with_label(tmp_path))[1], verdict(tmp_path, keep_collars=True)[1]) == (40 * 8, 0)
    assert (verdict(tmp_path, nodata=value)[1], problems(tmp_path, nodata=value)) == (40 * 8, [])


def test_labelme_paints_its_shapes_in_order(tmp_path):
    boxes = [("new", 0, 10), ("_background_", 0, 6), ("new", 0, 2), ("__ignore__", 8, 12), ("old", 20, 23)]
    shapes = [
        {"label": label, "shape_type": "rectangle", "points": [[low] * 2, [high] * 2]}
        for label, low, high in boxes
    ]
    write_pairs(tmp_path, ["x"], ("A", "B"))
    (tmp_path / "B/x.json").write_text(json.dumps({"shapes": shapes}), "utf-16")
    assert verdict(tmp_path, where="label=new")[:2] == (100 - 36 + 4 - 4, 16)
    assert verdict(tmp_path, where="label=new,old")[:2] == (64 + 9, 16)


def test_masks_one_folder_down_and_a_background_that_is_not_black(tmp_path):
    write_pairs(tmp_path / "plain", "xy", ("A", "B", "label/export_3"))
    assert (
        verdict(tmp_path / "plain")[0]
        == verdict(tmp_path / "plain", label="label/export_3")[0]
        == 2 * support.CHANGED
    )
    export = write_pairs(tmp_path / "cvat", "a", ("A", "B")) / "label"
    save_image(export / "SegmentationClass/a.png", np.dstack([255 - MASK] * 3))
    (export / "labelmap.txt").write_text("background:255,255,255::\nchange:0,0,0::\n")
    assert verdict(tmp_path / "cvat")[0] == support.CHANGED


@pytest.mark.long
def test_xbd_as_published(shared, tmp_path):
    root = shared / "data/samples/xbd"
    (label,) = root.glob("labels/*post*")
    buildings = json.loads(label.read_text())["features"]["xy"]

    def pixels(*subtypes):
        shapes = [
            shapely.from_wkt(each["wkt"]) for each in buildings if each["properties"]["subtype"] in subtypes
        ]
        return shapely.contains_xy(shapely.union_all(shapes), *(np.mgrid[:1024, :1024] + 0.5)).sum()

    assert counts(checked(root)) == {"all": (1, 1, pixels("minor-damage", "major-damage", "destroyed"))}
    assert verdict(root, where="subtype=no-damage")[0] == pixels("no-damage") > 0
    shutil.copytree(root, tmp_path / "xbd", copy_function=shutil.copyfile)
    (tmp_path / "xbd").chmod(0o755)
    save_image(tmp_path / "xbd/targets" / f"{label.stem}_target.png", np.ones((1024, 1024), np.uint8))
    assert counts(checked(tmp_path / "xbd")) == counts(checked(root))


def test_a_list_in_one_line(tmp_path):
    write_pairs(tmp_path, "abcde")
    for split, names in {"train": "a,b,c", "val": "d", "test": "e,"}.items():
        (tmp_path / f"{split}.txt").write_text(names + "\n")
    assert [split["pairs"] for split in checked(tmp_path)["splits"].values()] == [3, 1, 1]


@pytest.mark.parametrize("path", ["{}.tif", "{}/x.tif"])
def test_of_three_dates_the_outer_two_are_used_unless_keys_choose_others(tmp_path, path):
    for year in (2019, 2021, 2023):
        save_raster(tmp_path / path.format(year), BEFORE)
    said = verdict(tmp_path)[2]
    assert "Of 3 dates, 2019-01-01 and 2023-01-01 are used" in said
    assert f"before {path.format(2019)}, after {path.format(2023)}" in said
    keys = {"before": path.format(2019), "after": path.format(2021)}
    assert f"before {keys['before']}, after {keys['after']}" in verdict(tmp_path, **keys)[2]

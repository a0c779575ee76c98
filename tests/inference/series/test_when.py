import datetime
import json

import numpy as np
import pytest
import rasterio

import cdjax
from cdjax.data.discovery.series import images_in
from cdjax.imagery.series.date_maps import dates_of
from cdjax.main import main
from tests.inference.support import brightening_model
from tests.support import REPOSITORY, UTM, checked, counts, ground_box, listing, save_raster, save_shapes

DAYS = (20170610, 20180615, 20190620, 20200625, 20210630)
EARLY, LATE, CLOUD = np.s_[4:12, 4:20], np.s_[24:36, 30:44], np.s_[0:16, 0:10]


def write_series(
    folder, shape=(40, 48), changes=((EARLY, 2), (LATE, 4)), light=0.15, clouded=(2,), **profile
):
    """Returns the true map. A date of `clouded` has no data in `CLOUD`."""
    random = np.random.default_rng(0)
    ground, truth = random.uniform(40, 90, (*shape, 3)), np.zeros((2, *shape), np.int32)
    for number, day in enumerate(DAYS):
        image = ground + random.normal(0, 1, ground.shape)
        for place, since in changes:
            image[place] += 100 * (number >= since)
        image = image * random.uniform(1 - light, 1 + light, 3) + light * random.uniform(-50, 50)
        if number in clouded:
            image[CLOUD] = 0
        save_raster(folder / f"{day}.tif", image.astype(np.uint8), nodata=0, **profile)
    for place, since in changes:
        truth[0][place], truth[1][place] = DAYS[since], DAYS[since - 1]
    if 2 in clouded:
        truth[0][CLOUD][truth[0][CLOUD] == DAYS[2]] = DAYS[3]
    return truth


def when(folder, *flags):
    assert main(["when", str(folder), f"--out={folder / 'change.tif'}", *flags]) == 0
    with rasterio.open(folder / "change.tif") as file:
        assert (file.dtypes, file.nodata, file.crs) == (("int32", "int32"), -1, UTM["crs"])
        return file.read()


def refusal(capsys, folder, *flags):
    before = listing(folder)
    assert main(["when", str(folder), f"--out={folder / 'change.tif'}", *flags]) == 1
    assert listing(folder) == before
    return capsys.readouterr().err.splitlines()[-1]


def test_change_gets_its_first_clear_date_whatever_the_light(tmp_path):
    truth = write_series(tmp_path)
    np.testing.assert_array_equal(when(tmp_path), truth)
    np.testing.assert_array_equal(when(tmp_path), truth)  # Its own map is no date, and is replaced.
    assert dates_of(tmp_path / "change.tif") == {day: tmp_path / f"{day}.tif" for day in DAYS}
    assert counts(checked(tmp_path)) == {"all": (1, 0, 0)}  # Nor is it a label.


def test_a_change_of_most_of_the_ground_is_not_taken_for_light(tmp_path):
    truth = write_series(tmp_path, changes=[(np.s_[:, :36], 3)], light=0.03, clouded=())
    np.testing.assert_array_equal(when(tmp_path), truth)


def test_a_new_sensors_levels_are_no_change(tmp_path):
    write_series(tmp_path, changes=[(np.s_[:], 3)], clouded=())
    assert not when(tmp_path).any()


@pytest.mark.parametrize("layout", [{}, {"tiled": True}])
def test_tiles_join_without_seams(tmp_path, layout):
    truth = write_series(tmp_path, (530, 540), [(np.s_[470:525, 500:530], 1)], **layout)
    np.testing.assert_array_equal(when(tmp_path), truth)


def test_there_is_no_data_outside_the_aoi_and_where_clouds_never_lift(tmp_path):
    truth = write_series(tmp_path, changes=[(LATE, 4)], clouded=range(5))
    truth[:, 30:, 40:] = truth[0][CLOUD] = truth[1][CLOUD] = -1
    aoi = save_shapes(
        tmp_path / "town.gpkg", [ground_box(3.2, 2.2, 48, 30), ground_box(3.2, 30, 40, 37.8)], "EPSG:4326"
    )
    np.testing.assert_array_equal(when(tmp_path, f"--aoi={aoi}", "--bands=1,3"), truth[:, 2:38, 3:])


def test_a_date_on_another_grid_is_warped(tmp_path):
    truth = write_series(tmp_path)
    with rasterio.open(tmp_path / f"{DAYS[3]}.tif") as file:
        wider = np.pad(file.read().transpose(1, 2, 0), ((3, 0), (5, 0), (0, 0)), "reflect")
    moved = UTM["transform"] @ rasterio.Affine.translation(-5, -3)
    save_raster(tmp_path / f"{DAYS[3]}.tif", wider, transform=moved)
    np.testing.assert_array_equal(when(tmp_path), truth)


@pytest.mark.long
def test_a_model_dates_change_under_the_first_dates_clouds_too(tmp_path):
    truth = write_series(tmp_path / "site", light=0, clouded=(0,))
    truth[:, [4, 4, 11, 11, 24, 24, 35, 35], [4, 19, 4, 19, 30, 43, 30, 43]] = (
        0  # The network rounds corners.
    )
    brightening_model().save(tmp_path / "model")
    cdjax.when(tmp_path / "site", tmp_path / "when.tif", model=tmp_path / "model")
    with rasterio.open(tmp_path / "when.tif") as file:
        np.testing.assert_array_equal(file.read(), truth)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model", "site", "when.tif"]


def test_what_is_no_series_gets_one_line_and_leaves_nothing(tmp_path, capsys):
    write_series(tmp_path)
    assert "3 bands" in refusal(capsys, tmp_path, "--bands=4")
    far = save_shapes(tmp_path / "far.gpkg", [ground_box(900, 900, 990, 990)])
    assert "lies outside" in refusal(capsys, tmp_path, f"--aoi={far}")
    extra = save_raster(tmp_path / "scene.tif", np.ones((40, 48, 3), np.uint8))
    assert "scene.tif has no date" in refusal(capsys, tmp_path)
    extra.rename(extra := tmp_path / "2019-06-20.tif")
    assert "both of 2019-06-20" in refusal(capsys, tmp_path)
    extra.unlink()
    for day in DAYS[2:]:
        save_raster(tmp_path / f"{day}.tif", np.zeros((40, 48, 3), np.uint8), nodata=0)
    assert "5 dates, of which 2 show some ground" in refusal(capsys, tmp_path)


@pytest.mark.parametrize(
    ("name", "tags", "day"),
    [
        ("S2B_MSIL2A_20190319T104029_N0211_R008_T31UFQ_20190320T131531.tif", {}, "2019-03-19"),
        ("HLS.S30.T31UFQ.2019078T104029.v2.0.tif", {}, "2019-03-19"),
        ("2019-03-19/ortho.tif", {"TIFFTAG_DATETIME": "2024:01:02 10:00:00"}, "2019-03-19"),
        ("town_2019-03.tif", {}, "2019-03-01"),
        ("2019.tif", {"TIFFTAG_DATETIME": "2024:01:02 10:00:00"}, "2019-01-01"),
        ("2019.tif", {"ACQUISITION_DATE": "2019-03-19"}, "2019-03-19"),
        (
            "x.tif",
            {"TIFFTAG_DATETIME": "2024:01:02 10:00:00", "SENSING_TIME": "2019-03-19T10:40"},
            "2019-03-19",
        ),
    ],
)
def test_an_image_is_dated_by_its_name_or_tags(tmp_path, name, tags, day):
    with rasterio.open(save_raster(tmp_path / name, np.ones((4, 4), np.uint8)), "r+") as file:
        file.update_tags(**tags)
    assert list(images_in(tmp_path)) == [datetime.date.fromisoformat(day)]


def test_a_series_is_trained_on_as_its_first_and_last_clear_dates_of_one_season(tmp_path):
    write_series(tmp_path, shape=(24, 24), changes=(), clouded=(0,))
    (tmp_path / f"{DAYS[4]}.tif").rename(tmp_path / "20211224.tif")
    save_shapes(tmp_path / "change.gpkg", [ground_box(2, 2, 6, 7)])
    report = checked(tmp_path)
    assert counts(report) == {"all": (1, 1, 20)}
    assert "2018-06-15 and 2020-06-25 are used" in json.dumps(report)


def test_a_stored_map_of_dates_opens():
    assert list(dates_of(REPOSITORY / "tests/formats/dates/when.tif")) == list(DAYS)


@pytest.mark.long
def test_the_three_fellings_get_their_dates_and_the_broadleaves_none(shared, tmp_path):
    cdjax.when(shared / "data/samples/clearcut", tmp_path / "when.tif")
    with rasterio.open(tmp_path / "when.tif") as file:
        dates = file.read()
    felled = [[20190319, 20190227], [20190329, 20190319], [20190418, 20190329]]
    assert dates[:, [16, 62, 44], [56, 19, 40]].T.tolist() == felled
    assert not dates[:, [72, 8, 60], [70, 8, 70]].any()

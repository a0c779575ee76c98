"""Labels and folders as users really have them, which ../shared/cases/users.py writes, and their kin."""

import runpy
import shlex
import shutil
import zipfile

import numpy as np
import pyogrio.raw
import pytest
import shapely

from cdjax.data.discovery.matching import pair_folders
from cdjax.data.settings import OF_EARLIER_RUNS
from cdjax.imagery.readers import polygons
from tests.imagery.support import AFTER, BEFORE, MASK, verdict
from tests.imagery.test_labels import BOXES, save_shapes
from tests.support import (
    UTM,
    checked,
    counts,
    edit_geopackage,
    ground_box,
    save_image,
    save_raster,
    write_files,
    write_pairs,
)

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
FIRST, SECOND = ground_box(2, 2, 12, 7), ground_box(20, 20, 24, 24)


@pytest.fixture(scope="module")
def users(shared):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.filterwarnings", lambda *_: None)
        return runpy.run_path(str(shared / "cases" / "users.py"))


@pytest.fixture
def scene(tmp_path):
    save_raster(tmp_path / "before.tif", BEFORE)
    return save_raster(tmp_path / "after.tif", AFTER).parent


def refusal(root, **keys):
    report = checked(root, **keys)
    assert not report["ok"]
    return report["problems"][0]


def advised(message):
    """The keys that a message advises."""
    flags = [
        word for word in shlex.split(message[message.index("--config") :]) if word.startswith("--config")
    ]
    return dict(flag.removeprefix("--config.data.").rstrip(".").split("=", 1) for flag in flags)


def save_layer(path, shapes, layer=None, crs=UTM["crs"], kind="Polygon", **options):
    path.parent.mkdir(exist_ok=True, parents=True)
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), [], [], layer=layer, crs=crs, geometry_type=kind, **options
    )


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "date_line_labels": (1, 1, 4096),
        "kml_folders": (1, 1, 4096),
        "zip_of_two_folders": (1, 1, 4096),
        "sheets_named_by_resolution": (4, 4, 4096),
        "arcgis_chips": (6, 6, 24576),
        "geodatabase_labels": (1, 1, 4096),
        "polygons_with_heights": (1, 1, 4096),
    }.items(),
)
def test_they_are_read_with_no_flags(users, tmp_path, name, expected):
    users[name](tmp_path)
    report = checked(tmp_path)
    assert (counts(report), report["problems"]) == ({"all": expected}, [])


def test_a_geodatabase_may_be_named_or_zipped(users, tmp_path):
    users["geodatabase_labels"](tmp_path)
    assert verdict(tmp_path, label="labels.gdb")[0] == verdict(tmp_path, label="labels.gdb:change")[0] == 4096
    shutil.make_archive(tmp_path / "labels.gdb", "zip", tmp_path, "labels.gdb")
    shutil.rmtree(tmp_path / "labels.gdb")
    assert verdict(tmp_path)[0] == 4096


def test_sheets_pair_up_by_their_ground_for_patterns_and_predict_too(users, tmp_path):
    users["sheets_named_by_resolution"](tmp_path)
    assert counts(checked(tmp_path, before="2016/*", after="2021/*")) == {"all": (4, 4, 4096)}
    pairs = pair_folders(tmp_path / "2016", tmp_path / "2021").values()
    assert sorted(a.name[10:12] + b.name[10:12] for a, b in pairs) == ["nene", "nwnw", "sese", "swsw"]


def test_sheets_that_all_lie_in_one_place_are_not_guessed(tmp_path):
    for name in ("A/p", "A/q", "B/r", "B/s"):
        save_raster(tmp_path / f"{name}.tif", BEFORE)
    assert "manifest.csv" in refusal(tmp_path)


def test_the_advice_for_drone_projects_works(users, tmp_path):
    users["drone_project_folders"](tmp_path)
    assert counts(checked(tmp_path, **advised(refusal(tmp_path)))) == {"all": (1, 1, 4096)}


@pytest.mark.parametrize("keys", [{}, {"label": "_annotations.coco.json"}])
def test_coco_is_refused_by_name(users, tmp_path, keys):
    users["coco_labels"](tmp_path)
    assert "_annotations.coco.json is in COCO's format, which is not read" in refusal(tmp_path, **keys)


def test_the_column_of_classes_is_named_though_it_is_not_the_first(users, tmp_path):
    users["class_column_not_first"](tmp_path)
    message = refusal(tmp_path)
    assert "column class " in message and "building, water" in message and "where='class=" in message
    assert verdict(tmp_path, where="class=building")[0] == 3072
    assert verdict(tmp_path, accept="class_column")[0] == 4096


@pytest.mark.parametrize(
    ("column", "is_refused"), [("DN", True), ("类别", True), ("source", False), ("drawn_by", False)]
)
def test_repeating_values_are_classes_unless_they_are_bookkeeping(scene, column, is_refused):
    save_shapes(scene / "labels.gpkg", [*BOXES, *BOXES], **{column: [0, 1, 0, 1]})
    assert (f"column {column} seems" in verdict(scene)[2]) == is_refused


@pytest.mark.parametrize(
    ("names", "encoding"),
    [(["东湖区", "西山区"], "GBK"), (["东湖区", "西山区"], "UTF-8"), (["Évry", "Besançon"], "cp1252")],
)
def test_a_shapefile_without_its_cpg(tmp_path, names, encoding):
    options = {"crs": "EPSG:4326", "geometry_type": "Polygon", "encoding": encoding}
    pyogrio.raw.write(
        tmp_path / "z.shp", shapely.to_wkb(BOXES), [np.array(names, object)], [names[0][:2]], **options
    )
    (tmp_path / "z.cpg").unlink()
    columns = polygons.read_features(polygons.only_layer(str(tmp_path / "z.shp"), ""))[1]
    assert {name: column.tolist() for name, column in columns.items()} == {names[0][:2]: names}


@pytest.mark.parametrize("dimensions", ["z = 1", "m = 1", "z = 1, m = 1", "z = 2, m = 2"])
@pytest.mark.parametrize("kind", ["GEOMETRY", "POLYGON", "CURVEPOLYGON", "MULTISURFACE"])
def test_heights_and_measures(scene, kind, dimensions):
    save_layer(scene / "labels.gpkg", shapely.force_3d([FIRST, SECOND], 9), kind="Unknown")
    edit_geopackage(
        scene / "labels.gpkg", f"update gpkg_geometry_columns set {dimensions}, geometry_type_name = '{kind}'"
    )
    assert verdict(scene)[0] == 66


@pytest.mark.parametrize("suffix", ["fgb", "gml", "sqlite", "geojsonl", "tab"])
def test_whatever_gdal_reads(scene, suffix):
    (scene / "labels.txt").write_text("building\n")
    (scene / "change_log.csv").write_text("day,note\n1,drawn\n")
    pyogrio.raw.write(
        scene / f"labels.{suffix}",
        shapely.to_wkb(BOXES),
        [np.arange(2.0)],
        ["n"],
        crs="EPSG:4326",
        geometry_type="Polygon",
    )
    assert verdict(scene)[0] == 66


def test_layers_that_are_not_used_are_named_and_may_be_listed(scene):
    save_layer(scene / "labels.gpkg", [FIRST], "change")
    save_layer(scene / "labels.gpkg", BOXES[1:], "more", "EPSG:4326", append=True)
    changed, _, said = verdict(scene)
    assert (changed, "not used: more." in said) == (50, True)
    assert verdict(scene, label="labels.gpkg:change,more")[0] == 66


@pytest.mark.long
@pytest.mark.parametrize("name", ["Study area", "Parishes"])
def test_a_kml_folder_around_the_change_is_no_change(users, tmp_path, name):
    folders = {"Changes": [users["_box"](2, 2, 5, 10)], name: [users["_box"](0, 0, 30, 40)]}
    users["_pair"](tmp_path)
    (tmp_path / "labels.kml").write_text(users["_kml"](folders))
    changed, _, said = verdict(tmp_path)
    assert (changed, f"not used: {name}." in said) == (50, True)


@pytest.mark.parametrize(
    "name",
    [
        "districts.gpkg",
        "answers_backup.geojson",
        "new_roads.shp",
        "target_area.gpkg",
        "gis/x.gpkg",
        "water_mask.tif",
    ],
)
def test_only_a_file_whose_name_says_so_is_a_label(scene, name):
    save_raster(scene / name, MASK) if name.endswith(".tif") else save_shapes(scene / name, BOXES)
    assert name in refusal(scene)
    assert counts(checked(scene)) == counts(checked(scene, accept="all")) == {"all": (1, 0, 0)}
    assert verdict(scene, label=name)[0] == verdict(scene, accept="doubtful_label")[0] > 0
    assert verdict(scene, label=name)[0] == verdict(scene, **OF_EARLIER_RUNS)[0]
    save_shapes(scene / "labels_2024.gpkg", BOXES[:1])
    changed, _, said = verdict(scene)
    assert (changed, f"not used: {name}" in said) == (50, True)


def test_folders_within_folders_of_a_kml(users, tmp_path):
    users["kml_folders"](tmp_path)
    text = (tmp_path / "labels.kml").read_text().replace("</Folder><Folder>", "<Folder>")
    (tmp_path / "labels.kml").write_text(text.replace("</Folder>", "</Folder></Folder>"))
    assert verdict(tmp_path)[0] == 4096


@pytest.mark.parametrize("folder", ["北区/".encode("gbk"), b"north\\"])
def test_a_zip_as_windows_writes_it(scene, tmp_path_factory, folder):
    save_layer(file := tmp_path_factory.mktemp("layer") / "sites.shp", [FIRST, SECOND])
    stand_in = "#" * len(folder)
    with zipfile.ZipFile(scene / "labels.zip", "w") as archive:
        for part in file.parent.iterdir():
            archive.write(part, stand_in + part.name)
    (scene / "labels.zip").write_bytes((scene / "labels.zip").read_bytes().replace(stand_in.encode(), folder))
    assert verdict(scene)[0] == 66


def test_an_area_of_interest_far_larger_than_the_projection(scene, tmp_path_factory):
    save_layer(scene / "labels.gpkg", [FIRST, SECOND])
    areas = tmp_path_factory.mktemp("areas") / "areas.gpkg"
    save_layer(areas, [shapely.box(-180, -90, 180, 90)], "world", "EPSG:4326")
    save_layer(areas, [shapely.box(-170, -56, -30, 75)], "americas", "EPSG:4326", append=True)
    assert verdict(scene, aoi=f"{areas}:world")[:2] == (66, 0)
    assert "lies outside" in refusal(scene, aoi=f"{areas}:americas")


def test_a_second_file_of_labels_is_not_passed_over(scene):
    save_shapes(scene / "labels.gpkg", BOXES[:1])
    save_shapes(scene / "labels_south.gpkg", BOXES[1:])
    assert "labels_south.gpkg" in refusal(scene)
    assert verdict(scene, label="labels.gpkg")[0] == 50


def test_an_inspected_area_that_fits_no_pair_is_not_passed_over(tmp_path):
    save_image(write_pairs(tmp_path, "12345") / "inspected" / "one.png", MASK)
    assert "inspected/one.png" in refusal(tmp_path)


@pytest.mark.long
def test_of_many_dates_two_clear_ones_of_one_season_are_used(shared):
    report = checked(shared / "data/samples/clearcut")
    assert "Of 187 dates, 2016-05-08 and 2020-06-01 are used" in str(report)
    assert counts(report) == {"all": (1, 0, 0)}


def test_of_many_dates_in_tiles_the_user_picks(tmp_path):
    for year in (2019, 2020, 2021):
        write_files(tmp_path, f"{year}/east.png|{year}/west.png")
    message = refusal(tmp_path)
    assert "3 dates" in message
    assert advised(message) == {"before": "2019/*", "after": "2021/*"}


def test_two_dates_of_a_series_do_not_pair_up_by_chance(tmp_path):
    for name in ("S2A_20190301_v1", "S2A_20200301_v1", "S2B_20210301_v2"):
        save_raster(tmp_path / f"{name}.tif", BEFORE)
    assert "2019-03-01 and 2021-03-01 are used" in str(checked(tmp_path))
    (tmp_path / "S2B_20210301_v2.tif").rename(tmp_path / "slope_2021.tif")
    assert counts(checked(tmp_path)) == {"all": (1, 0, 0)}


@pytest.mark.parametrize("layout", ["A/{}.png|B/{}.png", "{}/before.png|{}/after.png"])
def test_tiles_numbered_like_years_are_no_series(tmp_path, layout):
    write_files(tmp_path, *(layout.replace("{}", str(number)) for number in range(2001, 2005)))
    save_image(tmp_path / layout.partition("|")[0].format(2005), BEFORE)
    assert counts(checked(tmp_path)) == {"all": (4, 0, 0)}


def test_inverted_masks_are_refused_until_a_key_says_which_value_is_change(tmp_path):
    write_pairs(tmp_path, "12345", folders=("A", "B"))
    for name in "12345":
        save_image(tmp_path / "label" / f"{name}.png", 255 - MASK)
    assert "data.change_values" in refusal(tmp_path)
    assert verdict(tmp_path, change_values="0")[0] == 5 * np.count_nonzero(MASK)
    assert checked(tmp_path, change_values="255")["ok"]


@pytest.mark.parametrize(("usual", "odd"), [(255, 1), (1, 255)])
def test_a_rare_label_in_another_code_is_no_noise(tmp_path, usual, odd):
    write_pairs(tmp_path, "123456", folders=("A", "B"))
    for name in "12345":
        save_image(tmp_path / "label" / f"{name}.png", MASK // 255 * usual)
    save_image(tmp_path / "label/6.png", np.pad(np.full((4, 5), odd, np.uint8), ((0, 36), (0, 43))))
    assert f"label of 6 holds {odd} (20 px)" in refusal(tmp_path)
    assert verdict(tmp_path, change_values="1,255")[0] == 5 * np.count_nonzero(MASK) + 20

"""What a user may do to the GeoPackage of `suggest`."""

import json
import shutil

import numpy as np
import pyogrio.raw
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import cdjax
from cdjax.data.roots import open_layout
from cdjax.data.settings import SourceSettings
from cdjax.imagery.pairs import Window
from tests import support
from tests.support import UTM, checked, counts, edit_geopackage, save_raster


def on_the_ground(*shapes):
    return shapely.to_wkb(
        shapely.transform(shapes, lambda xy: np.column_stack(UTM["transform"] @ tuple(xy.T)))
    )


def box(top, left, height, width):
    return shapely.box(left, top, left + width, top + height)


def draw(path, shape, layer="change", **columns):
    values = [np.array([value], object if isinstance(value, str) else None) for value in columns.values()]
    options = {"layer": layer, "crs": UTM["crs"], "geometry_type": "Polygon", "append": True}
    pyogrio.raw.write(path, on_the_ground(shape), values, list(columns), **options)


def pairs(site):
    return open_layout(SourceSettings(str(site))).splits


def write_dates(site):
    for date, image in zip(("before", "after"), support.draw_pair(0, 320, 320), strict=False):
        save_raster(site / f"{date}.tif", image)
    return site


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    """Six tiles of 64 px, all done, with 100 changed pixels in each."""
    site = write_dates(tmp_path_factory.mktemp("site"))
    for tile in cdjax.suggest(site, 6, site / "first.gpkg", tile_size=64):
        top, left = map(int, tile.name.partition("@")[2].split(","))
        draw(site / "first.gpkg", box(top + 5, left + 5, 10, 10))
    edit_geopackage(site / "first.gpkg", "update tiles set done = 1")
    return site


@pytest.fixture
def site(drawn, tmp_path):
    return shutil.copytree(drawn, tmp_path / "site")


def renamed(old, new):
    tables = ("gpkg_contents", "gpkg_geometry_columns", "gpkg_ogr_contents", "gpkg_extensions")
    return [
        f"alter table {old} rename to {new}",
        *(f"update {each} set table_name = '{new}' where table_name = '{old}'" for each in tables),
    ]


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        (["alter table tiles rename column done to ready"], "lacks the column `done`"),
        (["alter table tiles drop column scene"], "lacks the column `scene`"),
        (
            ["alter table tiles drop column done", "alter table tiles add column done text default 'yes'"],
            "`done` of",
        ),
        (renamed("tiles", "squares"), "lacks the layer `tiles`"),
        (renamed("change", "mine"), "lacks the layer `change`"),
        (
            [
                "drop table tiles",
                *(
                    f"delete from {each} where table_name = 'tiles'"
                    for each in ("gpkg_geometry_columns", "gpkg_contents")
                ),
            ],
            "lacks the layer `tiles`",
        ),
    ],
)
def test_it_is_known_whatever_it_has_lost(site, statements, message):
    edit_geopackage(site / "first.gpkg", *statements)
    (problem,) = checked(site)["problems"]
    assert problem.startswith("error") and message in problem


def test_a_copy_of_a_worksheet_is_refused_once_they_differ(site):
    shutil.copy(site / "first.gpkg", site / "first_backup.gpkg")
    assert counts(checked(site))["test"] == (1, 1, 100)
    top, left = pairs(site)["test"][0].window[:2]
    draw(site / "first.gpkg", box(top + 30, left + 30, 5, 5))
    (problem,) = checked(site)["problems"]
    assert problem.startswith("error") and "first_backup.gpkg and first.gpkg" in problem


def test_no_pixel_is_in_two_splits(site):
    top, left = pairs(site)["test"][0].window[:2]
    draw(site / "first.gpkg", box(top - 16, left - 16, 96, 96), "tiles", done=True, split="train")
    visits = np.zeros((320, 320), int)
    for pair in (pair for its in pairs(site).values() for pair in its):
        visits[pair.window.slices] += 1
    assert visits.max() == 1
    assert visits[max(top - 16, 0) : top + 80, max(left - 16, 0) : left + 80].all()
    assert pairs(site)["test"][0].window == (top, left, 64, 64)


def test_only_the_shape_of_a_drawn_tile_is_inspected_and_its_size_is_its_own(site):
    before = pairs(site)["train"]
    top, left = next(pair.window[:2] for pair in before if not pair.labeled)
    draw(
        site / "first.gpkg",
        shapely.Polygon([(left, top), (left + 20.2, top), (left, top + 20.2)]),
        "tiles",
        done=True,
    )
    train = checked(site)["splits"]["train"]
    assert (train["pairs"], train["labeled"], train["ignored_pixels"]) == (len(before), 5, 20 * 19 / 2)


def test_tiles_that_wait_are_not_proposed_again(site):
    edit_geopackage(site / "first.gpkg", "update tiles set done = 0")
    first = {each.name for each in cdjax.suggest(write_dates(site.with_name("same")), 6, tile_size=64)}
    second = {each.name for each in cdjax.suggest(site, 19, tile_size=64)}
    assert len(first | second) == 25


def test_tiles_keep_to_an_area_of_interest(tmp_path):
    draw(write_dates(tmp_path) / "aoi.gpkg", box(200, 200, 120, 100), "aoi")
    names = {each.name for each in cdjax.suggest(tmp_path, 4, tile_size=64)}
    assert names == {f"scene@{top},{left}" for top in (192, 256) for left in (192, 256)}


@pytest.mark.parametrize("entry", [["scene", None], ["scene", [1, 2], "val"], ["scene", None, "other"], 3])
def test_a_damaged_record_of_held_out_tiles(site, entry):
    (site / "suggested.json").write_text(json.dumps({"format_version": 1, "held_out": [entry]}))
    assert "suggested.json is damaged: each entry" in checked(site)["problems"][0]


def test_python_is_told_of_its_arguments(site):
    with pytest.raises(cdjax.UserError, match=r"^count is 0"):
        cdjax.suggest(site, 0)


@given(*[st.builds(Window, *[st.integers(0, 9)] * 2, *[st.integers(1, 9)] * 2)] * 2)
def test_a_window_without_another(one, other):
    expected, visits = np.zeros((2, 20, 20), int)
    expected[one.slices], expected[other.slices] = 1, 0
    for part in one.without(other):
        visits[part.slices] += 1
    np.testing.assert_array_equal(visits, expected)

"""Labels in other formats, and files that are no labels."""

import json
import shutil

import numpy as np
import pyogrio.raw
import pytest
import rasterio.warp
import shapely

from tests.imagery.support import AFTER, BEFORE, CHANGED, MASK, at, problems, verdict, with_label
from tests.support import UTM, checked, save_image, save_raster


def box(left, top, width, height):
    return shapely.box(*at() @ (left, top + height), *at() @ (left + width, top))


def in_degrees(shapes):
    return shapely.transform(
        shapes, lambda xy: np.column_stack(rasterio.warp.transform(UTM["crs"], "EPSG:4326", *xy.T))
    )


def save_shapes(path, shapes, crs="EPSG:4326", driver=None, **columns):
    path.parent.mkdir(exist_ok=True)
    values = [np.array(each, object if isinstance(each[0], str) else None) for each in columns.values()]
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), values, list(columns), crs=crs, geometry_type="Polygon", driver=driver
    )


BOXES = in_degrees([box(2, 2, 10, 5), box(20, 20, 4, 4)])


@pytest.fixture
def scene(tmp_path):
    save_raster(tmp_path / "before.tif", BEFORE)
    save_raster(tmp_path / "after.tif", AFTER)
    return tmp_path


@pytest.mark.parametrize(
    ("name", "driver"), [("labels.kml", "KML"), ("change.json", "GeoJSON"), ("labels.zip", None)]
)
def test_polygons_in_general_formats(scene, name, driver):
    (scene / "item.json").write_text('{"type": "Feature", "stac_version": "1.0.0"}')
    save_shapes(scene / "photo_points.kml", BOXES[:1], driver="KML")
    save_shapes(scene / (name if driver else ".zipped/drawn.shp"), BOXES, driver=driver)
    if not driver:
        shutil.make_archive(scene / "labels", "zip", scene, ".zipped")
    assert verdict(scene)[0] == verdict(scene, label=name)[0] == 66


@pytest.mark.parametrize(
    ("column", "values", "where"),
    [
        ("kind_of_change", ["new", "none"], "kind_of_change=New,demolished"),
        ("change", [1.0, 0.0], "change=1"),
    ],
)
def test_a_column_of_classes(scene, column, values, where):
    save_shapes(scene / "labels.gpkg", BOXES, **{column: values})
    (problem,) = problems(scene)
    assert problem.startswith("error") and f"column {column} seems to hold classes" in problem
    assert (verdict(scene, where=where)[0], problems(scene, where=where)) == (50, [])
    assert "Unknown column" in verdict(scene, where="other=1")[2]


@pytest.mark.parametrize("folder", ["label", "B"])
def test_labelme(tmp_path, folder):
    shapes = [
        {"label": "new", "shape_type": "rectangle", "points": [[12, 7], [2, 2]]},
        {"label": "new", "shape_type": "polygon", "points": [[20, 20], [24, 20], [24, 24], [20, 24]]},
        {"label": "tree", "shape_type": "circle", "points": [[35, 10], [35, 12]]},
    ]
    for number in range(2):
        (
            save_image(tmp_path / "A" / f"{number}.png", BEFORE),
            save_image(tmp_path / "B" / f"{number}.png", AFTER),
        )
    (tmp_path / folder).mkdir(exist_ok=True)
    (tmp_path / folder / "0.json").write_text(
        json.dumps({"shapes": shapes, "imageHeight": 40, "imageWidth": 48})
    )
    assert [verdict(tmp_path, where=f"label={each}")[0] for each in ("new,tree", "new")] == [66 + 12, 66]
    assert checked(tmp_path)["splits"]["all"]["labeled"] == 1
    (tmp_path / "label").mkdir(exist_ok=True)
    (tmp_path / "label/1.json").touch()
    assert "label/1.json" in verdict(tmp_path)[2]


@pytest.mark.parametrize("form", ["SECOND", "land cover"])
def test_a_map_of_classes_for_each_date(scene, form):
    if form == "SECOND":
        maps = dict.fromkeys(
            ("label1", "label2"), np.where(MASK[..., None], (128, 0, 0), 255).astype(np.uint8)
        )
    else:
        maps = {"label_A": np.full_like(MASK, 3), "label_B": np.where(MASK, 5, 3).astype(np.uint8)}
    for name, classes in maps.items():
        save_image(scene / f"{name}.png", classes)
    assert verdict(scene)[:2] == (CHANGED, 0)


def test_a_mask_whose_background_is_nodata(scene):
    save_raster(scene / "label.tif", np.where(MASK, 1, 255).astype(np.uint8), nodata=255)
    assert "data.mask_nodata=unchanged" in verdict(scene)[2]
    assert "data.mask_nodata=unchanged" in verdict(scene, change_values="1")[2]
    assert verdict(scene, mask_nodata="unchanged")[:2] == (CHANGED, 0)


@pytest.mark.parametrize("name", ["after_cloud_mask.tif", "study_area.gpkg", "water_mask.tif", "county.gpkg"])
def test_other_masks_are_never_change_in_silence(scene, name):
    save_raster(scene / name, MASK) if name.endswith(".tif") else save_shapes(scene / name, BOXES)
    assert any(name in problem for problem in checked(scene)["problems"])


def test_swapped_coordinates_are_refused_and_distant_polygons_skipped(scene):
    save_shapes(
        scene / "labels.geojson", [*BOXES, shapely.box(105, 0, 106, 1), shapely.box(-170, 10, -169, 11)]
    )
    assert verdict(scene)[0] == 66
    save_shapes(scene / "labels.geojson", [shapely.box(45, 117, 46, 118)])
    assert "labels.geojson:labels has latitudes over 90" in verdict(scene)[2]


@pytest.mark.parametrize("sites", [("site_A", "site_B"), ("A", "B")])
def test_before_and_after_in_a_name_outrank_a_and_b_in_its_folder(tmp_path, sites):
    for site in sites:
        save_image(tmp_path / site / "before.png", BEFORE), save_image(tmp_path / site / "after.png", AFTER)
    assert f"before {sites[0]}/before.png, after {sites[0]}/after.png" in verdict(tmp_path)[2]


@pytest.mark.parametrize("names", [("x_1", "x_2", "x_gt"), ("sets/bern1", "sets/bern2", "sets/bern_gt")])
def test_numbered_dates(tmp_path, names):
    for name, array in zip(names, (BEFORE, AFTER, MASK), strict=True):
        save_image(tmp_path / f"{name}.bmp", array)
    assert verdict(tmp_path)[0] == CHANGED


def test_images_that_cannot_be_placed_are_listed_without_the_labels(tmp_path):
    save_image(tmp_path / "spring.png", BEFORE), save_image(tmp_path / "autumn.png", AFTER)
    said = verdict(with_label(tmp_path))[2]
    assert all(word in said for word in ("autumn.png, spring.png.", "data.before and data.after"))


def test_a_format_that_is_not_read_is_named(tmp_path):
    for name in ("before.ecw", "after.ecw"):
        (tmp_path / name).touch()
    assert all(
        word in verdict(with_label(tmp_path))[2] for word in ("after.ecw, before.ecw", "gdal_translate")
    )

"""Polygons and maps of dates as inputs, and the files that `area` writes."""

import csv

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely

from cdjax.main import main
from tests.evaluation.areas.support import answer, write_dates
from tests.support import ground_box, save_raster, save_shapes


def test_any_polygons_are_measured_by_geometry(town, tmp_path, area):
    shapes = [ground_box(0, 280, 10, 310), ground_box(5, 280, 20, 310), ground_box(50, 0, 60, 10)]
    path, zones = save_shapes(tmp_path / "p.gpkg", shapes), f"--zones={tmp_path / 'zones.geojson'}"
    report = area(path, zones, f"--out={tmp_path / 'r.html'}")
    found = [(each["changed"]["area_m2"], each["changed"]["objects"]) for each in (report, *report["zones"])]
    assert found == [(pytest.approx(100 * pixels, 1e-3), n) for pixels, n in ((700, 3), (300, 1), (400, 2))]
    assert report["changed"]["share"] is report["with_data_m2"] is report["classes"]["0"]["area_m2"] is None
    assert "Give its mask" in area(path, "--sample=50", f"--out={tmp_path / 's.gpkg'}")
    assert "lack an area" in area(save_shapes(tmp_path / "points.gpkg", shapely.centroid(shapes)))


def test_polygons_keep_their_classes_beside_a_users_column(tmp_path, area):
    boxes = [ground_box(0, top, 10, top + 10) for top in (0, 20, 40)]
    columns = {"class": ["barn", "house", "barn"], "value": [7, 3, 7], "pixels": [100] * 3, "note": [*"abc"]}
    path = save_shapes(tmp_path / "p.gpkg", boxes, confidence=[0.9] * 3, **columns)
    report = area(path)
    assert [report["classes"][value]["objects"] for value in "37"] == [1, 2]
    assert "--change-values" in report["warnings"][0]
    assert area(path, "--change-values=3")["changed"]["area_m2"] == pytest.approx(10_000)


@pytest.mark.parametrize(("gap", "objects"), [(2, 12), (0, 2)])
def test_rows_of_houses_look_merged_only_without_gaps(tmp_path, area, gap, objects):
    house = np.pad(np.ones((12, 12 - gap), np.uint8), ((9, 9), (0, gap)))
    report = area(save_raster(tmp_path / "m.tif", np.tile(house, (2, 6))))
    assert (report["changed"]["objects"], report["objects_look_merged"]) == (objects, not gap)
    assert len(report["warnings"]) == (not gap)


def test_the_zones_and_the_table_hold_the_figures(town, tmp_path, area):
    (path, truth), points, zones = town, tmp_path / "points.gpkg", f"--zones={tmp_path / 'zones.geojson'}"
    area(path, "--sample=200", f"--out={points}")
    answer(points, truth)
    for name in ("z.gpkg", "a.csv"):
        report = area(path, zones, f"--reference={points}", f"--out={tmp_path / name}")
    layer, _, shapes, columns = pyogrio.raw.read(tmp_path / "z.gpkg")
    columns, south = dict(zip(layer["fields"], columns, strict=True)), report["zones"][1]
    assert columns["name"].tolist() == ["=north", "süd"]
    assert columns["high_m2"][1] == pytest.approx(south["changed"]["high_m2"])
    assert columns["barn_ha"][1] == pytest.approx(south["classes"]["7"]["area_m2"] / 1e4)
    assert shapely.from_wkb(shapes[1]).equals(shapely.from_wkb(pyogrio.raw.read(zones[8:])[2][1]))
    with (tmp_path / "a.csv").open(encoding="utf-8") as file:
        whole = {row["class"]: row for row in csv.DictReader(file) if row["zone"] == "whole map"}
    assert float(whole["barn"]["users_accuracy"]) == report["classes"]["7"]["users_accuracy"]
    assert float(whole["all change"]["overall_accuracy"]) == report["overall_accuracy"]
    assert "Add --zones" in area(path, f"--out={tmp_path / 'z.gpkg'}")


def test_a_map_of_dates_is_measured_by_year(tmp_path, area):
    zones = save_shapes(tmp_path / "z.gpkg", [ground_box(0, 0, 64, 8)], name=["top"])
    report = area(path := write_dates(tmp_path), f"--zones={zones}", f"--out={tmp_path / 'r.html'}")
    for region, pixels in (
        (report, {"2019": 200, "2020": 144}),
        (report["zones"][0], {"2019": 40, "2020": 0}),
    ):
        assert {year: region["classes"][year]["area_m2"] / 100 for year in pixels} == pytest.approx(pixels)
    assert report["no_data_m2"] == 64 * 100 and not report["warnings"]
    assert "<span>2019-12-31</span><span>2020-07-05</span>" in (tmp_path / "r.html").read_text()
    with rasterio.open(path, "r+") as file:
        file.write(0 * file.read())
    assert area(path)["changed"]["area_m2"] == 0


def test_a_report_refuses_images_of_other_ground(town, tmp_path, capsys):
    far = save_raster(tmp_path / "far.tif", town[1], transform=rasterio.Affine(10, 0, 0, 0, -10, 0))
    flags = f"--before={far}", f"--after={far}", f"--out={tmp_path / 'r.html'}"
    assert main(["area", str(town[0]), *flags]) == 1 and "far.tif is not of" in capsys.readouterr().err
    assert not (tmp_path / "r.html").exists()

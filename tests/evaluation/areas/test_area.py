import csv

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import scipy.ndimage
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from cdjax.evaluation.areas.counting import count
from cdjax.evaluation.areas.maps import ChangeMap
from cdjax.evaluation.areas.sampling import allocate
from cdjax.evaluation.areas.zones import Zones
from cdjax.main import main
from tests.evaluation.areas.support import answer, at
from tests.support import edit_geopackage, ground_box, save_image, save_raster, save_shapes


def test_the_example_of_olofsson_et_al(tmp_path, area):
    heights, transform = [200, 150, 3200, 6450], rasterio.Affine(30, 0, 500_000, 0, -30, 4_600_000)
    mask = np.repeat(np.uint8([1, 2, 3, 4]), heights)[:, None].repeat(1000, 1)
    sampled = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    rows = np.repeat(np.cumsum(heights) - 1, sampled.sum(1))
    truth = np.repeat(np.tile([1, 2, 3, 4], 4), sampled.ravel())
    points = save_shapes(
        tmp_path / "p.gpkg", at(np.arange(640), rows, transform), "EPSG:4326", Reference=truth
    )
    report = area(save_raster(tmp_path / "m.tif", mask, transform=transform), f"--reference={points}")
    found = [report["classes"][value] for value in "1234"]
    hectares = [
        (round(each["area_m2"] / 1e4), round(1.96 * each["standard_error_m2"] / 1e4)) for each in found
    ]
    assert hectares == [(21_158, 6_158), (11_686, 3_756), (285_770, 15_510), (581_386, 16_282)]
    assert (report["overall_accuracy"], 1.96 * report["overall_accuracy_standard_error"]) == pytest.approx(
        (0.9465, 0.0185), abs=5e-5
    )
    expected = [
        (0.88, 0.07, 0.75, 0.21),
        (0.73, 0.10, 0.85, 0.25),
        (0.93, 0.04, 0.93, 0.03),
        (0.96, 0.02, 0.96, 0.02),
    ]
    scales = {"": 1, "_standard_error": 1.96}
    keys = [(f"{who}_accuracy{end}", by) for who in ("users", "producers") for end, by in scales.items()]
    assert [tuple(round(by * each[key], 2) for key, by in keys) for each in found] == expected
    assert report["changed"]["area_m2"] is None and "has no 0" in report["warnings"][0]


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from(["uint8", "int16", "float32"]))
def test_zones_have_the_areas_that_geometry_gives(tmp_path_factory, seed, dtype):
    random = np.random.default_rng(seed)
    mask = random.choice([0, 3, 9, 200], (30, 6)).repeat(10, 0).repeat(3, 1).astype(dtype)
    mapped = ChangeMap(save_raster(tmp_path_factory.mktemp("map") / "m.tif", mask, nodata=9))
    shapes = shapely.convex_hull(shapely.multipoints(random.uniform((-5, -20), (25, 320), (3, 5, 2))))
    counts = count(mapped, Zones(list("abc"), shapes))
    rows, columns = np.indices(mask.shape)
    for zone, shape in enumerate(shapes, 1):
        covered = 100 * shapely.area(
            shapely.intersection(shapely.box(columns, rows, columns + 1, rows + 1), shape)
        )
        for number, value in enumerate(mapped.values):
            assert counts.areas[zone, number] == pytest.approx(covered[mask == value].sum(), abs=0.01)
            objects, total = scipy.ndimage.label(mask == value)
            centres = np.array(scipy.ndimage.center_of_mass(objects > 0, objects, range(1, total + 1))) + 0.5
            assert (
                counts.objects.counts[zone, number]
                == bool(value) * shapely.contains_xy(shape, *centres.T[::-1]).sum()
            )
        assert counts.areas[zone].sum() == pytest.approx(100 * shape.area, abs=0.05)


def test_a_table_by_district(town, tmp_path, area):
    report = area(town[0], f"--zones={tmp_path / 'zones.geojson'}", f"--out={tmp_path / 'a.csv'}")
    assert report["changed"]["area_m2"] == 24 * 14 * 16 * 100 and report["no_data_m2"] == 400_000
    with (tmp_path / "a.csv").open(encoding="utf-8-sig") as file:
        rows = {(row["zone"], row["class"]): row for row in csv.DictReader(file)}
    north, south = rows["'=north", "new house"], rows["süd", "barn"]
    assert (float(north["area_ha"]), north["objects"]) == (pytest.approx(12 * 2.24, abs=0.01), "12")
    assert float(south["no_data_ha"]) == pytest.approx(440, abs=0.1)
    assert float(south["share"]) == pytest.approx(4 * 224 / (300 * 400), rel=1e-3)


def test_a_sample_corrects_the_map(town, tmp_path, area, capsys):
    (path, truth), points = town, tmp_path / "points.gpkg"
    area(path, "--sample=900", f"--out={points}")
    assert len(set(pyogrio.raw.read(points)[3][0])) == 900  # The strata cannot be told from their stamps.
    assert "No point" in area(path, f"--reference={points}")
    values = answer(points, truth, {0: " No", 3: "New House", 7: "7.0"}.get)
    assert (values == 7).sum() > 35 and len(set(values[:40])) == 3
    flags = path, f"--reference={points}", f"--zones={tmp_path / 'zones.geojson'}"
    report = area(*flags)
    for region, houses in ((report, 24), (report["zones"][0], 12)):
        its = region["classes"]["3"]
        assert 0.5 * its["mapped_m2"] < its["low_m2"] < houses * 19_600 < its["high_m2"]
        assert its["margin_m2"] == max(its["high_m2"] - its["area_m2"], its["area_m2"] - its["low_m2"])
        assert 1.96 * its["standard_error_m2"] < 0.5 * its["mapped_m2"]
    assert report["classes"]["3"]["area_m2"] < report["classes"]["3"]["mapped_m2"]
    assert main(["area", *map(str, flags)]) == 0 and "süd" in capsys.readouterr().out
    assert "would be lost" in area(path, "--sample=300", f"--out={points}")

    edit_geopackage(points, "update sample set reference = null where fid > 450")
    half = area(*flags)
    assert half["points"] == {"used": 450, "blank": 450, "outside": 0} and "450 of 900" in half["warnings"][0]
    edit_geopackage(points, "alter table sample drop column stratum")
    assert "crowd" in (bare := area(*flags))["warnings"][0]
    assert bare["changed"]["area_m2"] == half["changed"]["area_m2"]
    edit_geopackage(points, "update sample set reference = 'shed' where fid = 1")
    assert "holds shed" in area(*flags)
    edit_geopackage(points, "update sample set reference = iif(fid < 4, 0, null)")
    assert "too few answered" in area(*flags)


def test_points_of_another_map_are_refused(town, tmp_path, area):
    area(town[0], "--sample=200", f"--out={tmp_path / 'p.gpkg'}")
    answer(tmp_path / "p.gpkg", town[1])
    assert "another map" in area(
        save_raster(tmp_path / "other.tif", town[1]), f"--reference={tmp_path / 'p.gpkg'}"
    )


def test_mistakes_get_a_line(town, tmp_path, area):
    path, zones = town[0], f"--zones={tmp_path / 'zones.geojson'}"
    far = save_shapes(tmp_path / "far.gpkg", [ground_box(900, 0, 950, 50)], reference=[1])
    assert "lies outside" in area(path, f"--zones={far}")
    assert "Did you mean 'NAME'" in area(path, zones, "--zone-field=NAMES")
    assert "no column `reference`" in area(path, zones.replace("zones=", "reference="))
    assert "probability" in area(save_raster(tmp_path / "p.tif", np.full((4, 4), 0.5, "float32")))
    assert "such as 300" in area(path, "--sample=5", f"--out={tmp_path / 'p.gpkg'}")
    save_image(tmp_path / "plain.png", 255 * (town[1] > 0).astype(np.uint8))
    assert area(tmp_path / "plain.png")["classes"]["255"]["area_px"] == 32 * 196
    assert "not georeferenced" in area(tmp_path / "plain.png", zones)


def test_a_map_in_degrees_is_measured_on_the_ellipsoid(tmp_path, area):
    grid = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.25, 0, -180, 0, -0.25, 90)}
    report = area(save_raster(tmp_path / "m.tif", np.ones((720, 1440), np.uint8), **grid))
    assert report["changed"]["area_m2"] == pytest.approx(510_065_622e6, rel=1e-5)


@given(st.lists(st.integers(1, 10**7), min_size=1, max_size=4), st.integers(300, 900))
def test_a_rare_class_gets_fifty_points(sizes, total):
    pixels = np.zeros(256, int)
    pixels[[0, 253, 254, 255]], pixels[1 : 1 + len(sizes)] = 10**9, sizes
    points = allocate(pixels, total)
    assert points.sum() == total and not points[255] and (points <= pixels).all()
    assert (points[1:5] >= np.minimum(pixels[1:5], 50)).all()

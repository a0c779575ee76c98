"""Other tools' maps, and zones of every kind. Some are the cases that ../shared/cases/users.py writes."""

import runpy

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely

from cdjax.cli.page.viewing import Viewing, open_pairs
from cdjax.data.prior_files import PriorFolder, ScenePrior, write_prior
from cdjax.data.settings import SourceSettings
from cdjax.evaluation.areas import points
from cdjax.evaluation.areas.maps import ChangeMap
from cdjax.imagery.readers.polygons import only_layer
from cdjax.main import main
from tests.support import UTM, draw_pair, ground_box, save_image, save_raster, save_shapes

GEOD = pyproj.Geod(ellps="WGS84")


@pytest.fixture
def case(shared, tmp_path):
    def write(name):
        runpy.run_path(str(shared / "cases" / "users.py"))[name](tmp_path)
        zones = [each for each in tmp_path.glob("zones.*") if each.suffix in (".gpkg", ".geojson", ".shp")]
        return [str(tmp_path / "change.tif"), *(f"--zones={each}" for each in zones)]

    return write


def hectares(report):
    return {zone["name"]: round(zone["changed"]["area_m2"] / 1e4, 2) for zone in report["zones"]}


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "date_line_zones": {"West": 24.16, "East": 24.16},
        "date_line_uncut_zone": {"Island": 40.96},
        "zones_of_one_name": {"Millbrook (West)": 20.48, "Millbrook (East)": 20.48},
        "shapefile_without_cpg": {"东湖区": 20.48, "西山区": 20.48},
    }.items(),
)
def test_reported_zones(case, area, name, expected):
    assert hectares(area(*case(name))) == expected


def test_a_named_field_joins_zones(case, area):
    report = area(*case("zones_of_one_name"), "--zone-field=name")
    assert hectares(report) == {"Millbrook": 40.96} and "joined" in report["warnings"][0]


@pytest.mark.parametrize(
    ("name", "no_data"), [("map_with_untagged_fill", 409_600), ("map_of_ones_and_twos", 0)]
)
def test_reported_maps(case, area, name, no_data):
    report = area(*case(name))
    assert (report["changed"]["area_m2"], report["changed"]["objects"]) == (409_600, 4)
    assert report["no_data_m2"] == no_data and len(report["warnings"]) == 1


def test_the_table_gives_what_was_not_mapped(case, capsys):
    assert main(["area", *case("zone_mostly_off_the_map")]) == 0
    heading, large, beyond = capsys.readouterr().out.splitlines()[:3]
    assert "No data" in heading and large.split()[-1] == "2,949.12"
    assert beyond.split() == ["Beyond", "change", "655.36"]


def test_zones_far_larger_than_the_map(tmp_path, area):
    boxes = {"Americas": (-170, -56, -30, 72), "world": (-180, -90, 180, 90), "Europe": (-10, 35, 40, 70)}
    shapes, names = (
        shapely.to_wkb([shapely.box(*each) for each in boxes.values()]),
        np.array([*boxes], object),
    )
    pyogrio.raw.write(
        tmp_path / "z.gpkg", shapes, [names], ["name"], crs="EPSG:4326", geometry_type="Polygon"
    )
    report = area(
        save_raster(tmp_path / "m.tif", np.eye(100, dtype=np.uint8)), f"--zones={tmp_path / 'z.gpkg'}"
    )
    assert hectares(report) == {"Americas": 0, "world": 1, "Europe": 1}
    americas = GEOD.geometry_area_perimeter(shapely.box(*boxes["Americas"]).segmentize(0.1))[0]
    assert [zone["no_data_m2"] for zone in report["zones"][:2]] == pytest.approx(
        [americas, 510_065_622e6], 1e-5
    )


@pytest.mark.parametrize(
    ("size", "columns"), [(25_000, np.s_[:20]), (25_000, np.s_[140:160]), (2000, np.s_[:9])]
)
def test_polar_pixels_are_weighed_by_column(tmp_path, area, size, columns):
    transform, mask = rasterio.Affine(size, 0, -3_850_000, 0, -size, 500_000), np.zeros((40, 304), np.uint8)
    mask[:, columns] = 1
    left, right, _ = columns.indices(304)
    outline = shapely.box(*transform @ (left, 40), *transform @ (right, 0)).segmentize(size)
    to_degrees = pyproj.Transformer.from_crs(3413, 4326, always_xy=True).transform
    true = abs(GEOD.geometry_area_perimeter(shapely.transform(outline, to_degrees, interleaved=False))[0])
    zones = shapely.to_wkb([outline.buffer(size)])
    pyogrio.raw.write(tmp_path / "z.gpkg", zones, [], [], crs="EPSG:3413", geometry_type="Polygon")
    path = save_raster(tmp_path / "m.tif", mask, crs="EPSG:3413", transform=transform)
    report = area(path, f"--zones={tmp_path / 'z.gpkg'}")
    assert [each["changed"]["area_m2"] for each in (report, *report["zones"])] == pytest.approx(
        [true] * 2, 1e-3
    )


def test_a_map_beyond_the_limit_is_refused(tmp_path, area):
    profile = {
        "width": 40_000_000,
        "height": 256,
        "count": 1,
        "dtype": "uint8",
        "tiled": True,
        "sparse_ok": True,
    }
    rasterio.open(tmp_path / "m.tif", "w", **profile, **UTM).close()
    assert "the limit is 500,000" in area(tmp_path / "m.tif")


def striped(path, values, **profile):
    """Each value has a column of 1,000 m2."""
    return save_raster(path, np.tile(values, (10, 1)), **profile)


@pytest.mark.parametrize(
    ("values", "flags", "changed", "no_data"),
    [
        (np.uint8([0, 0, 255]), [], 1, 0),
        (np.uint8([0, 1, 2]), [], 2, 0),
        (np.uint8([0, 0]), [], 0, 0),
        (np.float32([1, 1, 2, -3.4e38, np.nan]), [], 1, 2),
        (np.int16([0, 1, -32768]), [], 1, 1),
        (np.uint8([0, 1, 255]), ["--ignore-values=255"], 1, 1),
        (np.uint8([0, 1, 1, 2]), ["--ignore-values=0"], 1, 1),
        (np.uint8([1, 1, 2]), ["--change-values=1"], 2, 0),
        (np.uint8([1, 2, 3, 4]), ["--change-values=2,3"], 2, 0),
        (np.arange(40, dtype=np.uint8), ["--change-values=7"], 1, 0),
    ],
)
def test_values_are_decoded(tmp_path, area, values, flags, changed, no_data):
    report = area(striped(tmp_path / "m.tif", values), *flags)
    assert (report["changed"]["area_m2"], report["no_data_m2"]) == (1000 * changed, 1000 * no_data)


@pytest.mark.parametrize(
    ("values", "nodata"), [(range(101), None), (range(0, 101, 20), None), ([0, 1, 255], None), ([0, 1, 2], 0)]
)
def test_doubtful_values_are_refused(tmp_path, area, values, nodata):
    assert "--change-values" in area(striped(tmp_path / "m.tif", np.uint8(values), nodata=nodata))


def test_a_jpegs_noise_is_no_class(tmp_path, area):
    mask = draw_pair(0)[2]
    save_image(tmp_path / "m.jpg", mask)
    assert area(tmp_path / "m.jpg")["classes"]["255"]["area_px"] == (mask > 0).sum()


@pytest.mark.parametrize("ones", [0, 2])
def test_a_prior_has_its_position_and_its_unsure_pixels(tmp_path, area, ones):
    prior = ScenePrior.empty((10, 10))
    prior.label[:ones], prior.label[7:] = 1, 255
    write_prior(
        PriorFolder(tmp_path), "a", prior, ChangeMap(save_raster(tmp_path / "m.tif", prior.label)).grid
    )
    report = area(
        tmp_path / "a.png", f"--zones={save_shapes(tmp_path / 'z.gpkg', [ground_box(0, 0, 5, 10)])}"
    )
    assert (report["zones"][0]["changed"]["area_m2"], report["no_data_m2"]) == (500 * ones, 3000)


def test_a_sample_from_when_ones_were_a_class_still_counts(tmp_path, area):
    mask = draw_pair(0)[2] // 255 + 1
    path, out = save_raster(tmp_path / "m.tif", mask), tmp_path / "p.gpkg"
    area(path, "--sample=40", f"--out={out}", "--change-values=1,2")
    layer = only_layer(str(out), "")
    for index, (column, row) in enumerate(points.read_own(layer, ChangeMap(path)).places.astype(int)):
        points.write_answer(layer, index, str(mask[row, column]))
    assert area(path, f"--reference={out}")["changed"]["area_m2"] == 100 * (mask == 2).sum()


@pytest.mark.parametrize(
    ("values", "opacity"),
    [
        (np.uint8([1, 2]), [0, 255]),
        (np.int16([-9999, 1]), [0, 255]),
        (np.uint8([0, 1, 255]), [0, 255]),
        (np.arange(20, 68, dtype=np.uint8), [51, 53]),
    ],
)
def test_view_decodes_a_map_alike(tmp_path, values, opacity):
    dates = [
        save_raster(tmp_path / f"{name}.tif", each) for name, each in zip("ab", draw_pair(0), strict=False)
    ]
    path = save_raster(tmp_path / "m.tif", np.tile(np.resize(values, 48), (40, 1)))
    page = Viewing(open_pairs(*dates, SourceSettings("x")), path)
    assert page.overlay("b.tif", 0, 0, 0)[0, :2, 3].tolist() == opacity

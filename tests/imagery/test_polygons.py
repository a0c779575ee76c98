import numpy as np
import pyogrio.raw
import pytest
import rasterio.warp
import shapely

from cdjax.data.roots import open_layout
from cdjax.data.settings import SourceSettings
from cdjax.imagery.pairs import Window
from tests.support import UTM, checked, dataset, save_raster, train

CHANGES = [Window(top, left, 20, 30) for top in (20, 130, 240) for left in (30, 140, 250)]
INSPECTED = Window(0, 0, 300, 155)


def write_layer(path, windows, layer=None, crs=UTM["crs"], shape=shapely.box):
    def polygon(window):
        top, left, height, width = window
        box = shape(*(UTM["transform"] @ (left, top + height)), *(UTM["transform"] @ (left + width, top)))
        return shapely.transform(
            box, lambda xy: np.column_stack(rasterio.warp.transform(UTM["crs"], crs, *xy.T))
        )

    shapes = shapely.to_wkb(list(map(polygon, windows)))
    pyogrio.raw.write(
        path, shapes, [], [], layer=layer, crs=crs, geometry_type="Unknown", append=path.exists()
    )


def painted(windows):
    mask = np.zeros((300, 320), bool)
    for window in windows:
        mask[window.slices] = True
    return mask


@pytest.fixture
def site(tmp_path):
    before, after = np.random.default_rng(0).integers(500, 900, (2, 300, 320, 4), np.uint16)
    after[painted(CHANGES)] += 2000
    save_raster(tmp_path / "site" / "before.tif", before)
    save_raster(tmp_path / "site" / "after.tif", after)
    return tmp_path / "site"


def whole_label(root, **keys):
    (pair,) = open_layout(SourceSettings(str(root), **keys)).splits["all"]
    return dataset(root, **keys).read(pair).label


@pytest.mark.parametrize(
    ("name", "crs"),
    [("labels.gpkg", UTM["crs"]), ("labels.geojson", "EPSG:4326"), ("labels.shp", "EPSG:3857")],
)
def test_polygons_in_any_format_and_crs_become_the_mask(site, name, crs):
    write_layer(site / name, CHANGES, crs=crs)
    np.testing.assert_array_equal(whole_label(site), painted(CHANGES))


@pytest.mark.parametrize("form", ["layer", "file", "keys", "manifest"])
def test_everything_outside_the_inspected_areas_is_unlabeled(site, form):
    keys = {}
    if form in ("layer", "file"):
        write_layer(site / "labels.gpkg", CHANGES, "buildings")
        write_layer(
            site / ("labels.gpkg" if form == "layer" else "inspected.geojson"), [INSPECTED], "inspected"
        )
    else:
        write_layer(site / "work.gpkg", CHANGES, "one")
        write_layer(site / "work.gpkg", [INSPECTED], "two")
        assert "has the layers one, two" in checked(site, label="work.gpkg")["problems"][0]
        if form == "keys":
            keys = {"label": "work.gpkg:one", "inspected": "work.gpkg:two"}
        else:
            (site / "manifest.csv").write_text(
                "before,after,label,inspected\nbefore.tif,after.tif,work.gpkg:one,work.gpkg:two"
            )
    np.testing.assert_array_equal(
        whole_label(site, **keys), np.where(painted([INSPECTED]), painted(CHANGES), 255)
    )
    assert checked(site, **keys)["splits"]["all"]["ignored_pixels"] == 300 * (320 - 155)


@pytest.mark.long
def test_one_pair_with_polygons_trains_and_learns_from_the_rest_too(site, tmp_path):
    write_layer(site / "labels.gpkg", CHANGES, "change")
    write_layer(site / "labels.gpkg", [INSPECTED], "inspected")
    data = dataset(site)
    assert any(pair.window.left > INSPECTED.width for pair in data.splits.unlabeled)
    assert all(pair.window.left < INSPECTED.width for pair in data.splits.labeled)
    results = train(
        site,
        tmp_path / "run",
        data__labeled_fraction=1.0,
        train__steps=100,
        train__checkpoint_every=100,
        eval__every=100,
    )
    assert results["test"]["iou"] > 0.5


def test_faulty_polygons_say_what_is_wrong(site):
    def problem():
        return checked(site)["problems"][0]

    write_layer(site / "labels.shp", CHANGES)
    (site / "labels.prj").unlink()
    assert "has no CRS" in problem()
    (site / "labels.shp").unlink()

    path = site / "labels.geojson"
    write_layer(path, CHANGES, shape=lambda x, y, *_: shapely.Point(x, y))
    assert "points or lines" in problem()
    path.unlink()
    write_layer(path, [Window(9000, 9000, 5, 5)])
    assert "polygons lie off the images" in problem()
    path.write_text("{")
    assert "labels.geojson is damaged" in problem()

"""Areas of interest, and polygons that are split, simplified and regularized."""

import time

import cv2
import numpy as np
import pyogrio.raw
import pytest
import rasterio
import scipy.ndimage
import scipy.special
import shapely

import cdjax
from cdjax.evaluation.scores.counts import ObjectTally
from cdjax.imagery.labels.classes import BINARY
from cdjax.imagery.pairs import Pair
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.writers.rasters import Strip
from cdjax.imagery.writers.vectors import polygon_writer
from cdjax.inference.detector import Detector
from cdjax.inference.polygons.objects import ObjectFinder, with_basins
from cdjax.inference.polygons.outlines import Drawing, Features, _without_short_walls, regularized
from cdjax.inference.scenes.sinks import labeled
from cdjax.runtime.errors import UserError
from tests import support
from tests.inference.support import brightening_model
from tests.support import ground_box, save_raster, save_shapes


@pytest.fixture(scope="module")
def detector():
    return Detector((brightening_model(),))


def dates_of(mask, folder):
    before = np.full((*mask.shape, 3), 50, np.uint8)
    after = before + 150 * mask[..., None].astype(np.uint8)
    return save_raster(folder / "before.tif", before), save_raster(folder / "after.tif", after)


def outlines(detector, mask, folder, **options):
    detector.write(*dates_of(mask, folder), folder / "m.tif", polygons=folder / "m.gpkg", **options)
    return shapely.from_wkb(pyogrio.raw.read(folder / "m.gpkg")[2])


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326"])
def test_outside_the_area_of_interest_a_map_has_no_data(detector, tmp_path, crs):
    dates = dates_of(np.ones((96, 128), bool), tmp_path)
    aoi = save_shapes(tmp_path / "town.gpkg", [ground_box(10, 20, 50, 44)], crs)
    assert detector.write(*dates, tmp_path / "m.tif", aoi=aoi).changed_pixels == 40 * 24
    with rasterio.open(tmp_path / "m.tif") as file:
        assert (file.read(1)[20:44, 10:50] == 1).all() and (file.read_masks(1) > 0).sum() == 40 * 24
    with pytest.raises(UserError, match=r"town\.gpkg"):
        detector.predict(*dates, aoi=save_shapes(aoi, [ground_box(500, 500, 600, 600)], crs))


def test_outside_it_nothing_is_counted_or_suggested(tmp_path):
    mask = np.zeros((192, 192), np.uint8)
    mask[:, ::8] = 1
    dates_of(mask, site := tmp_path / "site")
    keys = {"aoi": str(save_shapes(site / "town.gpkg", [ground_box(0, 0, 96, 192)]))}
    tiles = cdjax.suggest(site, 8, tile_size=48, overrides={"data.aoi": keys["aoi"]})
    assert {tile.name.rpartition(",")[2] for tile in tiles} == {"0", "48"}
    save_raster(site / "label.tif", mask)
    assert support.counts(support.checked(site, **keys))["all"][2] == mask[:, :96].sum()


@pytest.mark.parametrize("angle", [0, 20, 55])
def test_a_house_is_squared_to_four_right_angles(detector, tmp_path, angle):
    corners = cv2.boxPoints(((50, 50), (60, 36), angle))
    mask = cv2.fillConvexPoly(np.zeros((100, 100), np.uint8), corners.round().astype(np.int32), 1)
    (plain,), (square,) = (outlines(detector, mask, tmp_path, regularize=each) for each in (False, True))
    sides = np.diff(shapely.get_coordinates(square), axis=0)
    assert len(sides) == 4
    np.testing.assert_allclose((sides * np.roll(sides, 1, 0)).sum(1), 0, atol=1e-2)
    assert square.intersection(plain).area / square.union(plain).area > 0.93


def test_simplified_outlines_have_few_vertices_and_the_same_ground(detector, tmp_path):
    mask = cv2.circle(np.zeros((100, 100), np.uint8), (50, 50), 40, 1, -1)
    (plain,), (simple,) = (outlines(detector, mask, tmp_path, simplify=each) for each in (0, 30))
    assert shapely.get_num_coordinates(simple) < shapely.get_num_coordinates(plain) / 4
    assert simple.symmetric_difference(plain).area < 0.06 * plain.area


@pytest.mark.parametrize(("valley", "parts"), [(0.6, 2), (0.94, 1)])
def test_an_object_is_parted_at_a_valley_of_its_probability(valley, parts):
    probability = np.zeros((20, 40), np.float32)
    probability[5:15, 5:35], probability[5:15, 20] = 0.95, valley
    ((_, basins),) = with_basins([Strip(0, probability)], 0.5)
    left, right = (np.unique(basins[5:15, columns]) for columns in (np.s_[5:20], np.s_[21:35]))
    assert len(left) == len(right) == 1 and len({*left, *right}) == parts


def test_objects_match_from_an_iou_of_a_half():
    label, predicted = np.zeros((2, 10, 40), np.uint8)
    label[:4, :4] = label[:4, 10:14] = label[:4, 20:24] = 1
    predicted[:4, :3] = predicted[:4, 10:11] = 1
    (tally := ObjectTally()).add(Pair(scene="x", labeled=True), label, predicted)
    scores = tally.scores()
    assert (scores["true"], scores["f1"]) == (3, pytest.approx(2 * 1 / (3 + 2)))


@pytest.mark.parametrize("name", ["x.gpkg", "x.geojson"])
@pytest.mark.parametrize("seed", [0, 2])
def test_squared_parts_of_one_object_are_valid_and_do_not_overlap(tmp_path, name, seed):
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(200, 200)), 2)
    strips = [Strip(0, scipy.special.expit(2 * noise / noise.std()).astype(np.float32))]
    # Away from whole degrees, to which GDAL rounds what lies within a centimetre.
    grid = Grid(200, 200, rasterio.CRS.from_epsg(32633), rasterio.Affine(0.5, 0, 512_345, 0, -0.5, 4_600_000))
    drawing = Drawing(1e-9, regularize=True, split=True)
    ((_, _, objects),) = labeled(strips, ObjectFinder(grid, 0, with_outlines=True), drawing)
    drawn, fields = Features(grid, BINARY, drawing).add(objects, np.inf)
    with polygon_writer(tmp_path / name, grid) as write:
        write(drawn, fields)
    shapes = shapely.from_wkb(pyogrio.raw.read(tmp_path / name)[2])
    assert len(shapes) == len(objects.pixels) > 100 and shapely.is_valid(shapes).all()
    shares = shapely.area(shapes) / shapely.area(shapes).sum()
    np.testing.assert_allclose(shares, fields["area_m2"] / fields["area_m2"].sum(), rtol=1e-3)
    assert shapely.union_all(shapes).area == pytest.approx(shapely.area(shapes).sum(), rel=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_short_walls_go_as_in_a_plain_search(seed):
    rng = np.random.default_rng(seed)
    walls = [sorted(rng.normal(rng.uniform(0, 12), 1, rng.integers(1, 9))) for _ in range(60)]
    found = _without_short_walls([list(wall) for wall in walls], 3)
    while True:
        places = np.array([np.median(wall) for wall in walls])
        lengths = np.abs(np.roll(places, -1) - np.roll(places, 1))
        if len(walls) == 4 or lengths.min() >= 3:
            break
        first = lengths.argmin() - 1
        walls = walls[first:] + walls[:first]
        walls = [walls[0] + walls[2], *walls[3:]]
    assert sorted(found.values()) == pytest.approx(sorted(places))


def test_squaring_a_ragged_outline_takes_time_in_proportion_to_its_length():
    heights = np.random.default_rng(0).integers(0, 8, 2500).repeat(4)
    top = [(x + side, y) for x, y in enumerate(heights) for side in (0, 1)]
    start = time.thread_time()
    regularized(shapely.Polygon([(0, -50), *top, (len(heights), -50)]), 1)
    assert time.thread_time() - start < 2  # Searching all walls at each step takes 12 s.

"""Shapes land where each pixel's own longitude and latitude say that they should."""

import numpy as np
import pytest
import rasterio.warp
import shapely
from rasterio import Affine
from rasterio.crs import CRS

from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.reprojection import Shapes

DEGREES, SIDE = "EPSG:4326", 24


def around(crs, longitude, latitude, size):
    (x,), (y,) = rasterio.warp.transform(DEGREES, crs, [longitude], [latitude])
    transform = Affine(size, 0, x - size * SIDE / 2, 0, -size, y + size * SIDE / 2)
    return Grid(SIDE, SIDE, CRS.from_user_input(crs), transform)


GRIDS = {
    "utm": around("EPSG:32633", 15, 45, 1000),
    "utm on the date line": around("EPSG:32760", 180, -17, 1000),
    "degrees past 180": around(DEGREES, 180, -17, 0.01),
    "degrees from 0 to 360": around(DEGREES, 0, 30, 0.1)._replace(transform=Affine(0.1, 0, 250, 0, -0.1, 30)),
    "the world in degrees": Grid(SIDE, SIDE, CRS.from_epsg(4326), Affine(15, 0, -180, 0, -7.5, 90)),
    "mercator past 180": around("EPSG:3857", 180, 60, 1000),
    "alaska": around("EPSG:3338", -180, 52, 20000),
    "north pole": around("EPSG:3413", 0, 90, 100000),
    "south pole": around("EPSG:3031", 0, -90, 100000),
}
CENTRES = np.mgrid[:SIDE, :SIDE].reshape(2, -1).T + 0.5


def covered(shape, crs, grid):
    (placed,) = Shapes(np.array([shape]), crs, "").in_pixels(grid)
    return shapely.contains_xy(placed, *CENTRES.T)


def located(grid, crs=DEGREES):
    return np.array(rasterio.warp.transform(grid.crs, crs, *grid.to_ground(CENTRES).T))


@pytest.mark.parametrize("name", GRIDS)
def test_boxes_in_degrees_at_any_turn(name):
    grid, rng = GRIDS[name], np.random.default_rng(0)
    x, y = located(grid)
    assert covered(shapely.box(-180, -90, 180, 90), DEGREES, grid).all()
    assert covered(shapely.box(-179.999, -89.9, 179.999, 89.9), DEGREES, grid).mean() > 0.9
    for pixel in rng.integers(len(x), size=12):
        width, west = rng.choice([0.05, 2, 50]), (x[pixel] - 0.0037 + 180) % 360 - 180
        south, north = y[pixel] - 0.0037, min(y[pixel] - 0.0037 + min(width, 30), 90)
        expected = ((x - west) % 360 < width) & (y > south) & (y < north)
        box, uncut = (
            shapely.box(west, south, east, north) for east in (west + width, (west + width + 180) % 360 - 180)
        )
        for shape in (box, uncut, shapely.box(west % 360, south, west % 360 + width, north)):
            np.testing.assert_array_equal(covered(shape, DEGREES, grid), expected)


def test_a_far_continent_covers_nothing_and_keeps_its_area():
    americas, world = shapely.box(-170, -56, -30, 75), shapely.box(-180, -90, 180, 90)
    shapes = Shapes(np.array([americas, world, None]), DEGREES, "")
    assert [each is None for each in shapes.in_pixels(GRIDS["utm"])] == [True, False, True]
    sphere = 510.07e12
    share = 140 / 360 * (np.sin(np.radians(75)) + np.sin(np.radians(56))) / 2
    np.testing.assert_allclose(shapes.areas_cut_off(GRIDS["utm"]), [share * sphere, sphere, 0], rtol=0.005)


@pytest.mark.parametrize(
    ("drawn_on", "name"),
    [
        ("north pole", "the world in degrees"),
        ("south pole", "the world in degrees"),
        ("utm on the date line", "degrees past 180"),
        ("alaska", "alaska"),
    ],
)
def test_a_ring_in_metres_around_a_pole_or_across_the_date_line(drawn_on, name):
    source, grid = GRIDS[drawn_on], GRIDS[name]
    outer, inner = (
        shapely.Point(source.transform @ (12, 12)).buffer(source.transform.a * r) for r in (17, 6)
    )
    expected = shapely.contains_xy(outer - inner, *located(grid, source.crs))
    assert 0 < expected.mean() < 1
    np.testing.assert_array_equal(covered(outer - inner, source.crs.to_wkt(), grid), expected)

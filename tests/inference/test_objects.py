import numpy as np
import pytest
import rasterio.features
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import Affine
from rasterio.crs import CRS

from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.pixel_sizes import pixel_areas
from cdjax.imagery.writers.rasters import Strip
from cdjax.inference.engine import decided
from cdjax.inference.polygons.objects import ObjectFinder


@settings(max_examples=60)
@given(st.integers(1, 24), st.integers(1, 24), st.integers(1, 8), st.floats(0.2, 0.8), st.integers(0, 12))
def test_strips_give_the_objects_of_the_whole_scene(height, width, strip_height, threshold, min_area):
    probability = np.random.default_rng([height, width]).random((height, width), np.float32)
    probability[probability < 0.05] = np.nan
    finder = ObjectFinder(Grid(height, width), min_area, with_outlines=True)
    strips = {top: probability[top:][:strip_height] for top in range(0, height, strip_height)}
    steps = [finder.add(Strip(top, decided(values, threshold)), values) for top, values in strips.items()]

    labels, count = scipy.ndimage.label(probability > threshold)
    kept = {number for number in range(1, count + 1) if (labels == number).sum() >= min_area}
    mask = np.concatenate([strip.values for strips, _ in steps for strip in strips])
    np.testing.assert_array_equal(mask, np.where(np.isnan(probability), 255, np.isin(labels, list(kept))))
    for _, objects in steps:
        for pixels, area, confidence, number, centre, outline in zip(*objects, strict=True):
            inside = rasterio.features.rasterize([outline], (height, width)) > 0
            kept.remove(labels[inside][0])
            np.testing.assert_array_equal(inside, labels == labels[inside][0])
            assert (outline.geom_type, outline.is_valid) == ("Polygon", True)
            assert pixels == area == outline.area == inside.sum()
            assert (number, *centre) == pytest.approx((1, *outline.centroid.coords[0]))
            assert confidence == pytest.approx(probability[inside].mean())
    assert not kept


def on_wgs84(degrees, latitude):
    """A small cell's area, from the ellipsoid's two radii of curvature."""
    axis, eccentricity_squared, angle = 6378137, 0.00669437999, np.radians(latitude)
    radii = axis**2 * (1 - eccentricity_squared) / (1 - eccentricity_squared * np.sin(angle) ** 2) ** 2
    return radii * np.cos(angle) * np.radians(degrees) ** 2


@pytest.mark.parametrize(
    ("epsg", "size", "centre", "expected"),
    [
        (32633, 10, (300_000, 4_600_000), 100),
        (2263, 10, (1_000_000, 200_000), (10 * 1200 / 3937) ** 2),  # In US survey feet.
        (4326, 1e-4, (13, 60), on_wgs84(1e-4, 60)),
        (4326, 1e-4, (180, -17), on_wgs84(1e-4, -17)),
        (3857, 10, (0, 8_399_737.89), on_wgs84(np.degrees(10 / 6378137), 60) * np.cos(np.radians(60))),
    ],
)
def test_a_pixels_area_in_square_metres(epsg, size, centre, expected):
    grid = Grid(9, 9, CRS.from_epsg(epsg), Affine(size, 0, centre[0], 0, -size, centre[1]))
    assert pixel_areas(grid, np.zeros((1, 2))) == pytest.approx([expected], rel=1e-6)

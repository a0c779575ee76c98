import numpy as np
import pytest

from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pictures import measure_stretch, stretched, true_color


def test_two_percent_of_the_ground_are_black_and_two_white():
    image = np.random.default_rng(0).uniform(900, [1000, 3000, 1100, 950], (100, 120, 4)).astype(np.float32)
    image[:, :10], image[:, 10:20] = 0, 9999  # A collar, and a cloud that is masked.
    valid = image[..., 0] < 9999
    picture = stretched(image, valid, measure_stretch([(image, valid)], Metadata(4, "float32")), (2, 1, 0))
    for level in (0, 255):
        np.testing.assert_allclose((picture[:, 20:, :3] == level).mean((0, 1)), 0.02, atol=0.004)
    assert np.corrcoef(picture[:, 20:, 0].ravel(), image[:, 20:, 2].ravel())[0, 1] > 0.99
    np.testing.assert_array_equal(picture[..., 3] > 0, valid)


@pytest.mark.parametrize(
    ("metadata", "bands"),
    [
        (Metadata(3, "uint16", ("b2", "b3", "b4")), (2, 1, 0)),
        (Metadata(4, "uint16", ("nir", "red", "green", "blue")), (1, 2, 3)),
        (Metadata(4, "uint8"), (0, 1, 2)),
        (Metadata(6, "uint8"), (2, 1, 0)),
        (Metadata(13, "uint16"), (3, 2, 1)),
        (Metadata(2, "float32"), (0, 0, 0)),
    ],
)
def test_true_color(metadata, bands):
    assert true_color(metadata) == bands


def test_bright_roofs_do_not_leave_the_land_dark():
    image = np.random.default_rng(0).exponential(100, (100, 100, 4)).astype(np.float32)
    stretch = measure_stretch([(image, None)], Metadata(4, "float32"))
    assert 100 < np.median(stretched(image, None, stretch, (0, 1, 2))[..., :3]) < 128  # It would be 44.

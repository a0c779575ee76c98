import colorsys
import dataclasses

import numpy as np
import PIL.Image
import pytest
from PIL import ImageEnhance, ImageOps
from scipy.ndimage import gaussian_filter

from cdjax.data.batches import photometric
from cdjax.data.synthetic import draw_pair
from cdjax.imagery.bands import RGB

IMAGE = draw_pair(np.random.default_rng(0), size=96).before


def enhance(kind):
    return lambda image, level: kind(image).enhance(0.05 + 0.09 * level)


# With how many grey levels each may differ: the two libraries round their steps differently.
PILLOW = {
    "identity": (lambda image, level: image, 0),
    "autocontrast": (lambda image, level: ImageOps.autocontrast(image), 1),
    "equalize": (lambda image, level: ImageOps.equalize(image), 0),
    "brightness": (enhance(ImageEnhance.Brightness), 1),
    "color": (enhance(ImageEnhance.Color), 1),
    "contrast": (enhance(ImageEnhance.Contrast), 1),
    "sharpness": (enhance(ImageEnhance.Sharpness), 1),
    "posterize": (lambda image, level: ImageOps.posterize(image, 4 + int(0.4 * level)), 0),
    "solarize": (lambda image, level: ImageOps.solarize(image, 256 - int(25.6 * level)), 0),
}


@pytest.mark.parametrize("name", photometric.OPERATIONS)
@pytest.mark.parametrize("image", [IMAGE, np.full((8, 8, 3), 90, np.uint8)], ids=["scene", "flat"])
def test_each_operation_means_what_it_does_in_pillow(name, image):
    theirs, tolerance = PILLOW[name]
    for level in range(1, 10):
        expected = np.asarray(theirs(PIL.Image.fromarray(image), level)).astype(int)
        assert np.abs(photometric.OPERATIONS[name](image, level) - expected).max() <= tolerance


@pytest.mark.parametrize("turn", [-0.25, 0.1])
def test_a_turn_of_hue_is_that_of_the_standard_library(turn):
    hsv = [colorsys.rgb_to_hsv(*pixel / 255) for pixel in IMAGE[0]]
    expected = 255 * np.array([colorsys.hsv_to_rgb((hue + turn) % 1, *rest) for hue, *rest in hsv])
    # In 8 bits, a step of hue is up to 6 grey levels.
    np.testing.assert_allclose(photometric.hue(IMAGE, turn)[0], expected, atol=6)


@pytest.mark.parametrize("count", [1, 3, 6])
def test_the_blur_is_gaussian(count):
    image = IMAGE.take(np.arange(count) % 3, axis=-1)
    expected = gaussian_filter(image.astype(float), (1.5, 1.5, 0), mode="nearest")
    np.testing.assert_allclose(photometric.blur(image, 1.5), expected, atol=1.5)


def test_the_strong_view_has_a_grey_square_and_spares_its_input():
    original, untouched = IMAGE.copy(), 0
    for seed in range(200):
        view = photometric.strong(IMAGE, np.random.default_rng(seed))
        grey = (view == 127).all(-1)
        assert grey.sum() >= 9 * 9
        untouched += (view[~grey] == IMAGE[~grey]).all()
    np.testing.assert_array_equal(IMAGE, original)
    # Each of two draws does nothing with probability 1/2 + 1/18.
    assert untouched / 200 == pytest.approx((1 / 2 + 1 / 18) ** 2, abs=0.08)


@pytest.mark.parametrize("name", photometric.OPERATIONS)
@pytest.mark.parametrize("count", [1, 3, 13])
def test_deep_images_change_as_their_8_bit_copies_do_and_keep_their_detail(name, count):
    coarse = IMAGE.take(np.arange(count) % 3, axis=-1)
    bands = dataclasses.replace(RGB, dtype="uint16", low=(1000,) * count, high=(1000 + 255 * 40,) * count)
    detail = np.random.default_rng(0).integers(-15, 15, coarse.shape)

    def operation(image):
        return photometric.OPERATIONS[name](image, 5)

    result = photometric.in_bytes(
        operation, (1000 + 40 * coarse.astype(int) + detail).astype(np.uint16), bands
    )
    assert (result.shape, result.dtype) == (coarse.shape, np.uint16)
    np.testing.assert_array_equal(result, 1000 + 40 * operation(coarse).astype(int) + detail)
    if name not in ("color", "contrast"):  # The others treat each band on its own.
        np.testing.assert_array_equal(operation(coarse)[..., 0], operation(IMAGE)[..., 0])

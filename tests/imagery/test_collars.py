import runpy

import cv2
import numpy as np
import pytest
import scipy.ndimage

from cdjax.imagery.options import ReadOptions
from cdjax.imagery.pairs import Window
from cdjax.imagery.readers import remapping
from cdjax.imagery.readers.image_file import ArrayImage
from cdjax.imagery.reconciling.collars import find_collar
from cdjax.inference.scenes.scene import open_scene
from tests.imagery.support import at
from tests.support import save_image, save_raster


def ground(height=256, width=256):
    return np.random.default_rng(0).integers(70, 170, (height, width, 3), np.uint8)


def missing(before, after, **options):
    scene = open_scene(before, after, None, ReadOptions(**options))
    with scene.reader() as read:
        valid = read(scene.whole).valid
    return np.zeros(scene.whole[2:], bool) if valid is None else ~valid


@pytest.mark.parametrize("seed", range(4))
def test_a_collar_is_what_connects_to_the_border_in_every_window(seed):
    random, image, value = np.random.default_rng(seed), ground(1100, 1300), (0, 255)[seed % 2]
    is_flat = cv2.resize(random.random((14, 16)), (1300, 1100), interpolation=cv2.INTER_CUBIC) > 0.55
    is_flat[:, :3] = True
    image[is_flat] = value
    labels = scipy.ndimage.label(is_flat)[0]
    expected = is_flat & np.isin(labels, np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    assert (is_flat & ~expected).any()
    collar = find_collar(ArrayImage(image))
    for window in [Window(0, 0, 1100, 1300), *Window(7, 9, 1000, 1200).spread(300, 3)]:
        np.testing.assert_array_equal(collar.mask(window), expected[window.slices])


def test_a_large_scenes_collar_is_found_from_samples():
    image, (rows, columns) = ground(1500, 1500), np.ogrid[:1500, :1500]
    image[rows + columns < 400] = 0
    np.testing.assert_array_equal(missing(ground(1500, 1500), image), rows + columns < 400)


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (np.s_[:60, :60], 255),
        (np.s_[:40, 60:200], 255),
        (np.s_[100:140, :30], 0),
        (np.s_[20:230, 20:230], 0),
        (np.s_[:, :100], (12, 30, 41)),
    ],
    ids=["roof in a corner", "long roof", "shadow", "lake", "calm sea"],
)
def test_flat_ground_is_no_collar(place, value):
    image = ground()
    image[place] = value
    assert not missing(ground(), image).any()


def test_water_that_fades_to_black_is_no_collar():
    shore = np.clip((np.arange(256) - 60) / 40, 0, 1)[:, None]
    assert not missing(ground(), (ground() * shore).astype(np.uint8)).any()


def test_a_dark_forest_is_no_collar():
    noise = cv2.GaussianBlur(np.random.default_rng(0).standard_normal((256, 256, 3)), (0, 0), 3)
    forest = np.clip(noise * 40, 0, 255).astype(np.uint8)
    forest[:40, :40] = 0
    assert not missing(ground(), forest).any()


def test_a_black_tile_is_nodata_beside_ground():
    assert missing(ground(), 0 * ground()).all()
    assert not missing(0 * ground(), 0 * ground()).any()


def test_the_rim_of_a_compressed_collar(shared, tmp_path):
    runpy.run_path(str(shared / "cases/users.py"))["jpeg_collar_fringe"](tmp_path)
    rows, columns = np.mgrid[:256, :256]
    collar = ~((columns + 0.6 * rows > 75) & (columns - 0.3 * rows < 225))
    found = missing(tmp_path / "before.tif", tmp_path / "after.tif")
    assert found[collar].all()
    assert not found[~scipy.ndimage.binary_dilation(collar, iterations=5)].any()


@pytest.mark.parametrize("value", [0, 255])
def test_an_untagged_collar_in_a_jpeg(tmp_path, value):
    image, (rows, columns) = cv2.GaussianBlur(ground(), (0, 0), 1), np.mgrid[:256, :256]
    image[collar := columns + 0.3 * rows < 70] = value
    save_image(tmp_path / "after.jpg", image)
    found = missing(ground(), tmp_path / "after.jpg")
    assert found[collar].all()
    assert not found[~scipy.ndimage.binary_dilation(collar, iterations=5)].any()


@pytest.mark.parametrize("size", [1, 1 / 3])
def test_warping_blends_no_collar_into_the_ground(tmp_path, monkeypatch, size):
    monkeypatch.setattr(remapping, "_LONGEST_READ", 100)
    later = ground(round(120 / size), round(120 / size)) // 10 + 200
    later[:, : round(31 / size)] = 0
    before = save_raster(tmp_path / "before.tif", ground(100, 100))
    scene = open_scene(
        before,
        save_raster(tmp_path / "after.tif", later, transform=at(-10.4, -10, size)),
        None,
        ReadOptions(),
    )
    with scene.reader() as read:
        raw = read(scene.whole)
    assert raw.after[raw.valid].min() > 200
    assert raw.valid[:, 23:].all()

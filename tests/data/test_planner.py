import shutil

import numpy as np
import pytest

from cdjax.data.fingerprint import count, fingerprint
from cdjax.data.planner import PLANNED, QUICK, described, plan
from cdjax.imagery.pairs import Window
from tests import support


def squares(side, size=512, gap=None, value=1):
    """A square of that side in the middle of each cell of a grid."""
    cell = side + (gap or 2 * side)
    within = (np.arange(size) - (cell - side) // 2) % cell < side
    within[size // cell * cell :] = False
    return (value * np.outer(within, within)).astype(np.uint8)


def measured(*labels, classes=()):
    return fingerprint([count(label) for label in labels], [], classes, True)


def zoom_of(*labels, classes=()):
    return plan(measured(*labels, classes=classes), QUICK)["data.zoom"]


def test_a_fingerprint_worked_by_hand():
    label = np.zeros((20, 30), np.uint8)
    label[2:8, 2:8] = label[10:14, 10:22] = 1  # 36 px within 24 sides, and 48 within 32.
    label[10:14, 22:27] = 255  # 20 px, which hide 4 of those sides.
    found = measured(label)
    assert found.change["change"] == pytest.approx((84 / 580, 4 * 84 / 56, 2, 42**0.5))
    assert found[1:] == pytest.approx((52 / 56, 20, 580, 0, True))


@pytest.mark.parametrize(("side", "zoom"), [(3, 3), (10, 3), (20, 1.5), (30, 1), (60, 0.5), (120, 0.25)])
def test_the_zoom_brings_change_to_one_width(side, zoom):
    assert zoom_of(squares(side)) == zoom


@pytest.mark.parametrize("seed", range(8))
def test_the_same_ground_gives_the_same_plan_in_tiles_and_half_the_zoom_when_enlarged(seed):
    random, label = np.random.default_rng(seed), np.zeros((1024, 1024), np.uint8)
    side = random.choice([15, 20, 30, 40])
    for top, left in np.argwhere(random.random((10, 10)) < 0.4) * 100:
        label[top + random.integers(40) :, left + random.integers(40) :][:side, :side] = 1
    tiles = [label[tile.slices] for tile in Window(0, 0, 1024, 1024).tiles(256)]
    whole = plan(measured(label), QUICK)
    assert whole.keys() == PLANNED.keys()
    assert plan(measured(*tiles), QUICK) == whole
    enlarged = plan(measured(label.repeat(2, 0).repeat(2, 1)), QUICK)
    assert 2 * enlarged["data.zoom"] == whole["data.zoom"]
    assert enlarged["train.steps"] == whole["train.steps"]


@pytest.mark.parametrize("value", [0, 1, 255])
def test_labels_without_an_outline_leave_the_images_as_they_are(value):
    found = measured(np.full((256, 256), value, np.uint8))
    assert (keys := plan(found, QUICK))["data.zoom"] == 1
    assert "change has no outline" in described(found, keys)


def test_a_single_object_is_enough():
    assert zoom_of(np.pad(np.ones((60, 60), np.uint8), 300)) == 0.5


def test_a_vast_object_does_not_erase_small_ones():
    vast = np.pad(np.ones((2000, 2000), np.uint8), 24)
    assert zoom_of(vast) == 1 / 16
    assert zoom_of(vast, squares(8, 128)) == 1


def test_the_finest_class_decides():
    assert zoom_of(squares(144), squares(20, value=2), classes=("fields", "houses")) == 1.5


def test_scribbles_are_not_taken_for_thin_change():
    assert zoom_of(np.where(squares(4), 1, 255).astype(np.uint8)) == 1.5


def test_small_images_are_not_shrunk_to_nothing_and_get_small_crops():
    label = np.zeros((64, 64), np.uint8)
    label[:, :32] = 1
    keys = plan(measured(label), QUICK)
    assert (keys["data.zoom"], keys["data.crop_size"], keys["data.seek_change"]) == (1, 96, 0)


@pytest.mark.parametrize("zoom", [1 / 8, 1 / 3, 0.375, 0.75, 1, 1.5, 3, 4])
def test_the_network_scores_tiles_of_one_size_at_any_zoom(zoom):
    side = zoom * plan(measured(squares(36)), QUICK, zoom)["eval.tile_size"]
    assert 384 <= side <= 512
    assert round(side, 6) % 32 == 0


def test_a_large_val_is_scored_less_often():
    small = measured(squares(30, 1024))
    every = [plan(small._replace(val_pixels=pixels), QUICK)["eval.every"] for pixels in (10**6, 10**7, 10**9)]
    assert every == [200, 400, 800]


def test_polygons_and_masks_give_check_one_plan(tmp_path):
    label, boxes = squares(8, 144), [(8 + 24 * x, 8 + 24 * y) for x in range(6) for y in range(6)]
    for name, image in zip(("before", "after"), support.draw_pair(0, 144, 144), strict=False):
        support.save_raster(tmp_path / "masks" / f"{name}.tif", image)
    shutil.copytree(tmp_path / "masks", tmp_path / "polygons")
    support.save_raster(tmp_path / "masks/label.tif", label)
    shapes = [support.ground_box(x, y, x + 8, y + 8) for x, y in boxes]
    support.save_shapes(tmp_path / "polygons/label.gpkg", shapes)
    plans = [support.checked(tmp_path / name)["plan"] for name in ("masks", "polygons")]
    assert plans[0] == plans[1]
    assert plans[0]["keys"]["data.zoom"] == 3

import cv2
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cdjax.data.batches.geometry import RandomCrop, shrink
from cdjax.imagery.pairs import Pixels
from tests.support import draw_pair

FILL = (10.0, 20.0, 30.0)


@given(st.integers(8, 90), st.integers(8, 90), st.integers(0, 10**6))
def test_both_dates_and_the_label_move_together(height, width, seed):
    label = draw_pair(seed, height, width)[2] // 255
    image = np.repeat(label[..., None] * 200, 3, axis=-1)
    before, after, label = RandomCrop(32, 0.5, 2, True, FILL)(
        Pixels(image, image, label), np.random.default_rng(seed)
    )
    assert before.shape == (32, 32, 3)
    np.testing.assert_array_equal(before, after)
    assert (label[before[..., 0] > 160] == 1).all()
    assert (label[before[..., 0] < 40] == 0).all()


def test_one_warp_equals_resizing_then_padding_and_flipping():
    image, _, mask = draw_pair(0, 10, 14)
    expected = np.full((32, 32, 3), FILL, np.uint8)
    expected[:20, :28] = cv2.resize(image, (28, 20), interpolation=cv2.INTER_CUBIC)
    flipped = set()
    for seed in range(8):
        view = RandomCrop(32, 2, 2, False, FILL)(
            Pixels(image, image, mask // 255), np.random.default_rng(seed)
        )
        errors = [np.abs(view.before.astype(int) - each).max() for each in (expected, expected[:, ::-1])]
        assert min(errors) <= 1
        assert view.label.sum() == 4 * (mask > 0).sum()
        flipped.add(int(np.argmin(errors)))
    assert flipped == {0, 1}


def test_crops_reach_every_position():
    image = np.arange(9 * 3, dtype=np.uint8).reshape(3, 3, 3)
    pixels, crop = Pixels(image, image, image[..., 0] * 0), RandomCrop(2, 1, 1, False, FILL)
    assert {crop(pixels, np.random.default_rng(seed)).before.min() for seed in range(40)} == {0, 3, 9, 12}


def test_shrinking_takes_block_means():
    before, after, mask = draw_pair(0, 9, 12)
    small = shrink(Pixels(before, after, mask // 255), 2)
    assert np.abs(small.after - after[:8].reshape(4, 2, 6, 2, 3).mean((1, 3))).max() <= 0.5
    assert set(np.unique(small.label)) == {0, 1}


@given(st.sampled_from([1, 4, 5, 13]), st.sampled_from(["uint16", "int16", "float32"]), st.integers(0, 10**6))
def test_every_band_moves_alike(bands, dtype, seed):
    grey, _, mask = draw_pair(seed)
    image = np.repeat(grey[..., :1], bands, axis=-1).astype(dtype) * 100
    crop = RandomCrop(16, 0.5, 2, True, (5.0,) * bands)
    view = crop(shrink(Pixels(image, image, mask // 255), 2), np.random.default_rng(seed)).before
    assert (view.shape, view.dtype) == ((16, 16, bands), dtype)
    assert np.ptp(view, axis=-1).max() <= 1


@given(st.integers(0, 85), st.integers(0, 85), st.integers(0, 10**6))
def test_a_crop_finds_a_sparse_label(row, column, seed):
    label, image = np.full((90, 90), 255, np.uint8), np.zeros((90, 90, 3), np.uint8)
    label[row : row + 5, column : column + 5] = 1
    crop = RandomCrop(16, 1, 1, True, FILL, fill_label=255)
    assert set(np.unique(crop(Pixels(image, image, label), np.random.default_rng(seed)).label)) == {1, 255}


def test_vertical_flips_give_four_mirror_images():
    image = np.arange(4, dtype=np.uint8).reshape(2, 2, 1)
    pixels, crop = (
        Pixels(image, image, 0 * image[..., 0]),
        RandomCrop(2, 1, 1, False, (0,), vertical_flips=True),
    )
    seen = {tuple(crop(pixels, np.random.default_rng(seed)).before.ravel()) for seed in range(30)}
    assert seen == {(0, 1, 2, 3), (1, 0, 3, 2), (2, 3, 0, 1), (3, 2, 1, 0)}


def test_a_rotated_and_shifted_line_keeps_its_label_and_its_limits():
    label = np.zeros((65, 65), np.uint8)
    label[31:34, 12:53] = 1
    image, crop = (
        label[..., None] * np.uint8(200),
        RandomCrop(65, 1, 1, False, (0,), max_rotation=15, max_shift=0.1),
    )
    angles, shifts = [], []
    for seed in range(40):
        view = crop(Pixels(image, image, label), np.random.default_rng(seed))
        assert view.label[view.before[..., 0] > 160].all()
        rows, columns = view.label.nonzero()
        angles.append(abs(np.degrees(np.arctan(np.polyfit(columns, rows, 1)[0]))))
        shifts.append(np.hypot(rows.mean() - 32, columns.mean() - 32))
    assert 12 < max(angles) < 16
    assert 5 < max(shifts) < 6.5 * 2**0.5


@given(st.integers(20, 700), st.floats(0.3, 3), st.integers(0, 10**6))
def test_a_crop_of_a_large_ramp_has_the_drawn_scale_and_its_label_in_place(side, scale, seed):
    """Each pixel holds its own column, so the crop shows where it was read."""
    columns = np.tile(np.arange(side, dtype=np.float32), (side, 1))
    recipe = RandomCrop(32, scale, scale, False, (np.nan,))
    crop = recipe.draw(columns.shape, np.empty((0, 2)), np.random.default_rng(seed))._replace(flips=False)
    read, label = crop.image(columns[..., None], recipe.fill)[0, :, 0], crop.map(columns, np.nan)[0]
    assert np.nanmax(np.abs(read - label)) < 0.65
    inner = read[(read > 1) & (read < side - 2)]
    np.testing.assert_allclose(
        np.polyfit(range(len(inner)), inner, 1)[0], side / round(side * scale), rtol=0.03
    )

import cv2
import numpy as np
import pytest

from cdjax.data import synthetic
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.options import LabelOptions, ReadOptions
from cdjax.imagery.pairs import Window
from cdjax.imagery.readers.image_file import ArrayImage
from cdjax.imagery.readers.remapping import Translated
from cdjax.imagery.reconciling.alignment import measure
from cdjax.inference.scenes.scene import open_scene
from tests.imagery.support import detector, verdict
from tests.support import draw_pair, save_image


def ground(seed, size):
    noise = np.random.default_rng(seed).standard_normal((size, size, 3), np.float32)
    return np.clip(128 + 300 * cv2.GaussianBlur(noise, (0, 0), 2), 1, 255).astype(np.uint8)


def measured(before, after):
    return measure(
        lambda window: (before[window.slices], after[window.slices], None), Window(0, 0, *before.shape[:2])
    )


@pytest.mark.parametrize("shift", [(0, 0), (9, -14), (-30, 2)])
def test_a_shift_is_found_whichever_side_of_an_edge_is_brighter(shift):
    image = ground(0, 256)
    np.testing.assert_array_equal(measured(image, 255 - np.roll(image, shift, (1, 0))).terms, [shift])


def test_unrelated_and_blank_images_have_none():
    assert not any(measured(ground(seed, 200), ground(seed + 50, 200)) for seed in range(10))
    assert measured(*np.zeros((2, 128, 128, 3), np.uint8)) is None


def test_a_shift_may_vary_over_a_large_scene():
    image, (rows, columns) = ground(0, 2048), np.mgrid[:2048, :2048].astype(np.float32)
    shift = measured(image, cv2.remap(image, columns - rows / 256, rows + 10, cv2.INTER_LINEAR))
    np.testing.assert_allclose(shift.at(np.array([[900.0, 0], [100, 2048]])), [[0, -10], [8, -10]], atol=1)


def test_a_clear_shift_is_removed_unless_the_user_keeps_it(tmp_path, capsys):
    before, mask = ground(0, 128), np.zeros((128, 128), np.uint8)
    after, mask[40:60, 50:70] = np.roll(before, (10, -3), (1, 0)), 255
    files = {"before": before, "after": after, "label": mask}
    for name, array in files.items():
        save_image(tmp_path / f"{name}.png", array)
    assert "warning: The later date lies 10 px right and 3 px up" in verdict(tmp_path, align=False)[2]
    assert verdict(tmp_path)[:2] == verdict(tmp_path, align=True)[:2] == (400, 128 * 128 - 118 * 125)

    model, unseen = detector(), np.ones(before.shape, bool)
    unseen[3:, :118] = False
    assert not np.isnan(model.probability(before, after, align=False)).any()
    assert "Mend it with align" in capsys.readouterr().err
    expected = model.probability(before, np.ma.array(before, mask=unseen))
    np.testing.assert_array_equal(model.probability(before, after), expected)
    assert "is moved onto the earlier one" in capsys.readouterr().err
    np.testing.assert_array_equal(model.probability(before, after, align=True), expected)
    model.probability(before, ground(1, 128), align=True)
    assert "nothing is moved" in capsys.readouterr().err

    for date, expected in {"before": mask, "after": np.roll(mask, (-10, 3), (1, 0))}.items():
        paths = {name: tmp_path / f"{name}.png" for name in files}
        pair = FilePair(
            scene="",
            labeled=True,
            **paths,
            options=ReadOptions(align=True),
            label_options=LabelOptions(labels_on=date),
        )
        np.testing.assert_array_equal(
            pair.cut(Window(20, 30, 64, 64)).read().mask.values[..., 0], expected[20:84, 30:94]
        )


def removed(before, after, **options):
    shift = open_scene(before, after, None, ReadOptions(**options)).corrections.shift
    return shift and shift.terms.round().tolist()


@pytest.mark.parametrize("seed", range(4))
def test_six_pixels_are_clear_in_the_demos_scenes_and_their_own_jitter_is_not(seed):
    before, after, _ = synthetic.draw_pair(np.random.default_rng([2, seed]))
    assert removed(before, after) is None
    np.testing.assert_allclose(removed(before, np.roll(after, 6, 1)), [[6, 0]], atol=2)


def test_a_varying_shift_is_clear_too():
    image, (rows, columns) = ground(0, 1536), np.mgrid[:1536, :1536].astype(np.float32)
    moved = cv2.remap(image, columns - (rows - 768) / 128, rows, cv2.INTER_LINEAR)
    assert len(removed(image, moved)) > 1


def test_levirs_leaning_roofs_are_no_clear_shift(shared):
    """Its labels follow the later date, so moving these two scenes by 5 and 6 px would lower a map's IoU."""
    dates = (sorted((shared / "data/LEVIR-50/test" / date).iterdir()) for date in "AB")
    for pair in list(zip(*dates, strict=True))[2:7:4]:
        assert removed(*pair) is None
        assert np.linalg.norm(removed(*pair, align=True)) >= 5


def test_every_pair_of_a_folder_is_looked_at(tmp_path):
    for number in range(16):
        image = ground(number, 96)
        save_image(tmp_path / f"A/{number:02}.png", image)
        save_image(tmp_path / f"B/{number:02}.png", np.roll(image, 14 * (number == 1), 1))
    assert "14 px right and 0 px down, and is moved" in verdict(tmp_path)[2]
    assert "14 px right and 0 px down, which will" in verdict(tmp_path, align=False)[2]


@pytest.mark.parametrize("drawn_on", ["before", "after"])
def test_labels_end_up_on_their_objects_whichever_date_they_were_drawn_on(tmp_path, drawn_on):
    before, mask = ground(0, 128) // 2, np.zeros((128, 128), np.uint8)
    mask[40:70, 50:80] = 255
    after = np.roll(np.maximum(before, mask[..., None]), 9, 1)
    files = {"before": before, "after": after, "label": np.roll(mask, 9 * (drawn_on == "after"), 1)}
    for name, array in files.items():
        save_image(tmp_path / f"{name}.png", array)
    pair = FilePair(scene="", labeled=True, **{name: tmp_path / f"{name}.png" for name in files})
    np.testing.assert_array_equal(pair.read().mask.values[..., 0], mask)


@pytest.mark.parametrize("seed", range(20))
def test_a_translated_window_is_that_of_the_rolled_image(seed):
    random, image = np.random.default_rng(seed), ground(0, 24)
    (right, down), (top, left) = random.integers(-12, 13, 2).tolist(), random.integers(0, 20, 2).tolist()
    window = Window(top, left, *random.integers(1, (25 - top, 25 - left)).tolist())
    expected = np.roll(np.pad(image, ((0, 12), (0, 12), (0, 0))), (-down, -right), (0, 1))[window.slices]
    pixels, valid = Translated(ArrayImage(image), right, down).read(window)
    np.testing.assert_array_equal(pixels, expected)
    assert (expected.any(-1) == (True if valid is None else valid)).all()


def test_one_edge_that_two_noisy_dates_share_is_no_shift():
    assert not any(removed(*draw_pair(seed, 256, 256)[:2]) for seed in range(30))

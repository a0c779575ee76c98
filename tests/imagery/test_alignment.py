import cv2
import numpy as np
import pytest

from cdjax.imagery.alignment import measure
from cdjax.imagery.dates import ReadOptions
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.labels import LabelOptions
from cdjax.imagery.pairs import Window
from tests.imagery.support import detector, verdict
from tests.support import save_image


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


def test_the_warning_and_its_remedy(tmp_path, capsys):
    before, mask = ground(0, 128), np.zeros((128, 128), np.uint8)
    after, mask[40:60, 50:70] = np.roll(before, (10, -3), (1, 0)), 255
    files = {"before": before, "after": after, "label": mask}
    for name, array in files.items():
        save_image(tmp_path / f"{name}.png", array)
    assert "warning: The later date lies 10 px right and 3 px up" in verdict(tmp_path)[2]
    assert verdict(tmp_path, align=True)[:2] == (400, 128 * 128 - 118 * 125)

    model, unseen = detector(), np.ones(before.shape, bool)
    unseen[3:, :118] = False
    model.probability(before, after)
    assert "with align or data.align" in capsys.readouterr().err
    np.testing.assert_array_equal(
        model.probability(before, after, align=True),
        model.probability(before, np.ma.array(before, mask=unseen)),
    )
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

from collections import Counter

import numpy as np
import PIL.Image
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdjax.data.roots import open_layout
from cdjax.data.settings import SourceSettings
from cdjax.imagery.labels import masks
from cdjax.imagery.pairs import Mask, Window
from cdjax.imagery.readers.images import open_image
from tests.support import checked, dataset, save_image, save_raster, write_pairs

# Not on JPEG's blocks. One tile is all change and one has none, which no single file could tell apart.
BOX = np.zeros((40, 48), bool)
BOX[5:30, 3:21] = True
TRUTH = [BOX, np.ones_like(BOX), np.zeros_like(BOX), BOX[::-1], BOX[:, ::-1], np.zeros_like(BOX)]


def values(unchanged, changed, dtype=np.uint8):
    return lambda truth: np.array([unchanged, changed], dtype)[truth.astype(int)]


def palette(*colors, flip=False):
    def draw(truth):
        image = PIL.Image.fromarray((truth ^ flip).astype(np.uint8)).convert("P")
        image.putpalette(colors)
        return image

    return draw


ENCODINGS = {
    "0/1": (".png", values(0, 1)),
    "0/255": (".png", values(0, 255)),
    "1/2": (".tif", values(1, 2)),
    "1-bit": (".png", lambda truth: truth),
    "1-bit tiff": (".tif", lambda truth: truth),
    "palette": (".png", palette(0, 0, 0, 128, 0, 0)),
    "palette in the other order": (".png", palette(255, 255, 255, 0, 0, 0, flip=True)),
    "black palette": (".png", palette(0, 0, 0, 0, 0, 0)),
    "rgb": (".png", values((0, 0, 0), (255, 255, 255))),
    "red": (".bmp", values((0, 0, 0), (255, 0, 0))),
    "rgba": (".png", values((0, 0, 0, 255), (255, 255, 255, 255))),
    "transparent": (".png", values((255, 255, 255, 0), (255, 255, 255, 255))),
    "rgba tiff": (".tif", values((0, 0, 0, 255), (255, 255, 255, 255))),
    "16-bit": (".png", values(0, 65535, np.uint16)),
    "16-bit 0/1": (".tif", values(0, 1, np.uint16)),
    "float": (".tif", values(0, 1, np.float32)),
    "jpeg": (".jpg", values(0, 255)),
    "rgb jpeg": (".jpg", values((0, 0, 0), (255, 255, 255))),
}


def write(root, draw, suffix=".png"):
    write_pairs(root, range(len(TRUTH)), folders=("A", "B"))
    (root / "label").mkdir()
    for index, mask in enumerate(map(draw, TRUTH)):
        (mask if isinstance(mask, PIL.Image.Image) else PIL.Image.fromarray(mask)).save(
            root / "label" / f"{index}{suffix}"
        )
    return root


def labels(root, **keys):
    data = dataset(root, **keys)
    return np.stack([data.read(pair).label for pair in open_layout(SourceSettings(str(root))).splits["all"]])


@pytest.mark.parametrize(("suffix", "draw"), ENCODINGS.values(), ids=ENCODINGS)
def test_every_encoding_gives_the_same_labels(tmp_path, suffix, draw):
    np.testing.assert_array_equal(labels(write(tmp_path, draw, suffix)), TRUTH)


def test_check_says_which_encoding_it_was(tmp_path):
    assert checked(write(tmp_path, values(1, 2)))["encoding"] == "1 unchanged, 2 changed"


def test_stray_values_go_to_the_nearer_class_and_are_reported(tmp_path):
    mask = values(0, 255)(BOX)
    mask[0, :3], mask[6, 4:6] = 1, 156
    save_image(write(tmp_path, values(0, 255)) / "label" / "0.png", mask)
    np.testing.assert_array_equal(labels(tmp_path), TRUTH)
    assert "5 stray label pixels" in checked(tmp_path)["problems"][0]


@pytest.mark.parametrize(
    ("unchanged", "changed", "third", "keys"),
    [
        (0, 1, 255, {"ignore_values": "255"}),
        (0, 255, 128, {"change_values": "255", "ignore_values": "128"}),
        ((0, 0, 255), (255, 0, 0), (0, 255, 0), {"change_values": "#FF0000", "ignore_values": "#00ff00"}),
    ],
)
def test_a_third_value_is_ambiguous_until_the_keys_say_what_it_means(
    tmp_path, unchanged, changed, third, keys
):
    def draw(truth):
        mask = values(unchanged, changed)(truth)
        mask[-2:] = third
        return mask

    (problem,) = checked(write(tmp_path, draw))["problems"]
    assert all(word in problem for word in ("ambiguous", "data.change_values", "data.ignore_values"))
    assert f"{keys['ignore_values']} (576 px)" in problem
    expected = np.array(TRUTH, np.uint8)
    expected[:, -2:] = 255
    np.testing.assert_array_equal(labels(tmp_path, **keys), expected)
    assert checked(tmp_path, **keys)["splits"]["all"]["ignored_pixels"] == 576


def test_several_classes_may_all_mean_change(tmp_path):
    write(tmp_path, lambda truth: (truth * (1 + np.arange(48) % 3)).astype(np.uint8))
    assert not checked(tmp_path)["ok"]
    np.testing.assert_array_equal(labels(tmp_path, change_values="1,2,3"), TRUTH)


@pytest.mark.parametrize("keys", [{}, {"change_values": "255"}])
def test_labels_without_change_are_refused(tmp_path, keys):
    report = checked(write(tmp_path, values(0, 0)), **keys)
    assert not report["ok"]
    assert "No label has a changed pixel" in report["problems"][0]


@pytest.mark.parametrize(("nodata", "ignored"), [(255, 6 * 48), (0, 0)])
def test_a_masks_nodata_is_ignored_unless_it_is_the_background(tmp_path, nodata, ignored):
    write_pairs(tmp_path, range(6), folders=("A", "B"))
    for index in range(6):
        mask = values(0, 1)(BOX)
        mask[0] = nodata
        save_raster(tmp_path / "label" / f"{index}.tif", mask, nodata=nodata)
    split = checked(tmp_path)["splits"]["all"]
    assert (split["changed_pixels"], split["ignored_pixels"]) == (6 * BOX.sum(), ignored)


@given(
    st.sampled_from([(0, 1), (0, 255), (1, 2), (0, 65535), (0, 7)]),
    st.sampled_from(["uint16", "int32", "float32"]),
    st.lists(st.lists(st.booleans(), min_size=4, max_size=4), max_size=5),
)
def test_any_share_of_change_decodes_to_itself(pair, dtype, tiles):
    truths = [np.reshape(tile, (2, 2, 1)) for tile in [[True, False, False, False], *tiles]]
    files = [values(*pair, dtype)(truth) for truth in truths]
    encoding = masks.infer_encoding(
        sum((Counter(masks.count_values(file)) for file in files), Counter()), [], []
    )
    for file, truth in zip(files, truths, strict=True):
        np.testing.assert_array_equal(encoding.decode(Mask(file)), truth[..., 0])


@pytest.mark.parametrize(("third", "expected"), [((255, 0, 0), {0, 1}), ((128, 128, 128), {0, 255})])
def test_the_whole_picture_decides_whether_a_palette_is_read_by_number(tmp_path, third, expected):
    indices = BOX.astype(np.uint8)
    indices[-1, -1] = 2
    picture = PIL.Image.fromarray(indices)
    picture.putpalette([0, 0, 0, 255, 255, 255, *third, 0, 255, 0])  # No pixel is green.
    picture.save(tmp_path / "mask.png")
    with open_image(tmp_path / "mask.png") as (mask, _):
        assert set(mask.read_mask(Window(0, 0, 16, 16), by_number=True)[0].flat) == expected

import cv2
import numpy as np
import pytest

from cdjax.imagery.file_pair import FilePair
from cdjax.runtime.errors import UserError
from tests.support import checked, counts, dataset, draw_pair, save_image, write_pairs


def names(pairs):
    return {pair.name for pair in pairs}


@pytest.fixture(scope="module")
def flat(tmp_path_factory):
    root = write_pairs(tmp_path_factory.mktemp("flat"), range(30))
    return write_pairs(root, ["bare"], folders=("A", "B"), seed=1)


def test_a_missing_val_and_test_are_drawn_by_seed_and_subsets_nest(flat):
    few, more, other = (
        dataset(flat, seed, labeled_fraction=share).splits for seed, share in [(0, 0.25), (0, 0.5), (1, 0.25)]
    )
    assert list(map(len, few)) == [6, 19, 3, 3]
    assert len(set().union(*map(names, few))) == 31
    assert "bare" in names(few.unlabeled)
    assert names(few.labeled) < names(more.labeled)
    assert few[2:] == more[2:] != other[2:]


def test_published_lists_are_used_where_they_exist(tmp_path):
    (write_pairs(tmp_path, range(10)) / "list").mkdir()
    lists = {
        "train": "012345",
        "val": "67",
        "test": "89",
        "5_train_supervised": "41",
        "5_train_unsupervised": "023",
    }
    for name, members in lists.items():
        (tmp_path / "list" / f"{name}.txt").write_text("".join(f"{member}.png\n" for member in members))
    assert list(map(names, dataset(tmp_path, labeled_fraction=0.05).splits)) == list(
        map(set, ["14", "023", "67", "89"])
    )
    assert len(dataset(tmp_path, labeled_fraction=0.5).splits.labeled) == 3


def test_another_data_set_gives_unlabeled_pairs_and_its_labels_stay_shut(scenes, tmp_path):
    write_pairs(tmp_path, "12", folders=("t1", "t2", "mask"), seed=7, height=70)
    (tmp_path / "mask" / "1.png").write_bytes(b"not an image")
    assert names(dataset(scenes, unlabeled_root=str(tmp_path)).splits.unlabeled) == {
        "unlabeled_root/1",
        "unlabeled_root/2",
    }
    assert counts(checked(scenes, unlabeled_root=str(tmp_path)))["unlabeled"] == (2, 0, 0)


@pytest.mark.parametrize("seed", range(4))
def test_one_scene_is_split_by_blocks_that_keep_apart(tmp_path, seed):
    before, after, _ = draw_pair(0, 500, 700)
    mask = np.zeros((500, 700), np.uint8)
    mask[20:40, 30:50] = mask[300:310, 400:410] = mask[450:470, 600:620] = 255
    for name, array in {"before": before, "after": after, "label": mask}.items():
        save_image(tmp_path / f"{name}.tif", array)

    splits = dataset(tmp_path, seed).splits
    covered = np.zeros((4, 500, 700), np.uint8)
    for cover, pairs in zip(covered, splits, strict=True):
        for pair in pairs:
            cover[pair.window.slices] += 1
    labeled, unlabeled, val, test = covered
    assert (labeled + val + test).max() == 1
    assert all((cover * mask).any() for cover in (labeled, val, test))
    assert not (cv2.dilate(val + test, np.ones((17, 17), np.uint8)) * (labeled + unlabeled)).any()
    assert labeled.mean() > 0.65


def test_change_in_one_spot_cannot_be_shared_out(tmp_path):
    before, after, mask = draw_pair(0, 200, 200)
    mask[:], mask[2:5, 2:5] = 0, 255
    for name, array in {"before": before, "after": after, "label": mask}.items():
        save_image(tmp_path / f"{name}.png", array)
    with pytest.raises(UserError, match="too few places"):
        dataset(tmp_path)


def test_only_changed_files_are_checked_again(tmp_path, monkeypatch):
    dataset(write_pairs(tmp_path, range(8)))
    opened = []
    for method in (FilePair.read, FilePair.header):
        monkeypatch.setattr(
            FilePair, method.__name__, lambda pair, method=method: opened.append(pair.scene) or method(pair)
        )
    dataset(tmp_path)
    assert opened == []
    (tmp_path / "label" / "5.png").write_bytes(b"cut")
    with pytest.raises(UserError, match=r"label/5\.png is damaged"):
        dataset(tmp_path)
    assert set(opened) == {"5"}

"""Nothing that is scored is also learnt from."""

import shutil

import pytest

from cdjax.runtime.errors import UserError
from tests.support import checked, dataset, write_pairs, write_split_folders


def copy_pair(root, source, target, folders=("A", "B", "label")):
    (split, name), (its_split, its_name) = source.split("/"), target.split("/")
    for folder in folders:
        (root / its_split / folder).mkdir(parents=True, exist_ok=True)
        shutil.copy(root / split / folder / f"{name}.png", root / its_split / folder / f"{its_name}.png")


def names(pairs):
    return {pair.name for pair in pairs}


@pytest.mark.parametrize("source", ["test/1", "val/1"])
@pytest.mark.parametrize(
    ("target", "folders"),
    [("train/x", ("A", "B", "label")), ("train/x", ("A", "B")), ("unlabeled/x", ("A", "B"))],
)
def test_a_copy_of_a_held_out_pair_is_left_out(tmp_path, source, target, folders):
    clean = dataset(write_split_folders(tmp_path))
    copy_pair(tmp_path, source, target, folders)
    found = dataset(tmp_path)
    assert list(map(names, found.splits)) == list(map(names, clean.splits))
    assert (found.bands, names(found.left_out)) == (clean.bands, {target})
    assert f"left out: {target} = {source}" in checked(tmp_path)["problems"][0]
    published = dataset(tmp_path, accept="repeats").splits
    assert target in names(published.labeled + published.unlabeled)


def test_val_leaves_out_what_is_in_test(tmp_path):
    copy_pair(write_split_folders(tmp_path), "test/1", "val/x")
    assert names(dataset(tmp_path).splits.val) == {"val/0", "val/1", "val/2"}


@pytest.mark.parametrize("seed", range(4))
def test_copies_stay_apart_when_splits_are_drawn(tmp_path, seed):
    write_pairs(tmp_path, range(10))
    write_pairs(tmp_path, [f"copy{number}" for number in range(10)])
    labeled, unlabeled, val, test = (
        {name.removeprefix("copy") for name in names(pairs)} for pairs in dataset(tmp_path, seed).splits
    )
    assert not (labeled | unlabeled) & (val | test) and not val & test


def test_the_copy_of_a_scene_whose_blocks_are_held_out(tmp_path):
    for name in ("scene", "copy"):
        write_pairs(tmp_path, [name], height=400, width=400)
    labeled, unlabeled, val, test = dataset(tmp_path).splits
    assert not any(one.window.overlaps(other.window) for one in labeled + unlabeled for other in val + test)


def test_it_is_refused_if_nothing_would_be_left(tmp_path):
    for split in ("train", "test"):
        write_pairs(tmp_path / split, range(6))
    assert "data.accept=repeats" in checked(tmp_path)["problems"][0]
    with pytest.raises(UserError, match="Every labelled pair of training"):
        dataset(tmp_path)

import pytest

import cdjax
from cdjax.config.schema import to_settings
from cdjax.data.discovery import catalogue
from tests.support import checked, dataset, draw_pair, save_image, save_raster


def in_splits(layout, splits=("train", "val", "test"), count=2):
    return [layout.format(split=split, n=n) for split in splits for n in range(count)]


LEVIR = "{split}/A/{split}_{n}.png|{split}/B/{split}_{n}.png|{split}/label/{split}_{n}.png"
TIMES = "{split}/time1/0000{n}.png|{split}/time2/0000{n}.png|{split}/label/0000{n}.png"

# The files as published, the side of the fake's images, and its labelled, val and test tiles.
FAKES = {
    "LEVIR-CD": (in_splits(LEVIR), 512, (8, 8, 8)),
    "LEVIR-CD+": (in_splits(LEVIR, ["train"], 10) + in_splits(LEVIR, ["test"]), 32, (9, 1, 2)),
    "WHU-CD": (["before/before.tif|after/after.tif|change label/change_label.tif"], 600, (30, 3, 3)),
    "GZ-CD": (
        in_splits(
            "T1/P_GZ_test{n}.tif|T2/P_GZ_test{n}.tif|labels_change/P_GZ_test{n}.png",
            [""],
            10,
        ),
        300,
        (32, 4, 4),
    ),
    "EGY-BCD": (in_splits("A/{n}.png|B/{n}.png|label/{n}.png", [""], 10), 32, (7, 2, 1)),
    "HRCUS-CD": (in_splits("{split}/A/{n}.tif|{split}/B/{n}.tif|{split}/label/{n}.tif"), 32, (2, 2, 2)),
    "CDD": (
        in_splits(
            "Real/subset/{split}/A/{n}.jpg|Real/subset/{split}/B/{n}.jpg|Real/subset/{split}/OUT/{n}.jpg"
        ),
        64,
        (2, 2, 2),
    ),
    "DSIFN-CD": (in_splits("{split}/t1/{n}.jpg|{split}/t2/{n}.jpg|{split}/mask/{n}.tif"), 512, (8, 8, 8)),
    "SYSU-CD": (in_splits(TIMES), 32, (2, 2, 2)),
    "CL-CD": (in_splits(TIMES), 512, (8, 8, 8)),
}


@pytest.mark.parametrize("entry", catalogue.ENTRIES, ids=lambda entry: entry.name)
def test_a_fake_of_the_real_layout_is_tiled_and_split(tmp_path, entry):
    (files, side, expected), root = FAKES[entry.name], tmp_path / entry.name
    for seed, pair in enumerate(files):
        for path, array in zip(pair.split("|"), draw_pair(seed, side, side), strict=True):
            (save_raster if path.endswith(".tif") else save_image)(root / path, array)
    report = checked(root)
    assert report["ok"]
    assert sum(split["changed_pixels"] for split in report["splits"].values()) == len(files) * (side // 2) * (
        side // 3
    )
    assert f"not the published tiles of {entry.name}" in report["notes"][0]
    splits = dataset(root, tile_size=catalogue.TILE_SIZE).splits
    assert (len(splits.labeled), len(splits.val), len(splits.test)) == expected


def test_a_name_alone_means_its_folder_under_data_and_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    root = to_settings(cdjax.load_config("fpa_whu", {"data.root": "sysu"})).data.root
    assert root == str(tmp_path / "data" / "SYSU-CD")
    assert "holds train, val and test, each with time1, time2 and label" in checked(root)["problems"][0]
    assert "cdjax download" in checked("WHU-CD")["problems"][0]

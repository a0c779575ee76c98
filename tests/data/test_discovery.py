import numpy as np
import pytest

from cdjax.data.roots import open_layout
from cdjax.data.settings import SourceSettings
from tests.support import BOX, checked, counts, draw_pair, save_image, write_files, write_pairs


def assert_pairs_are_right(root, count, **keys):
    """Pair n was drawn with seed n, so a file in the wrong pair or role shows."""
    pairs = [
        pair for split in open_layout(SourceSettings(str(root), **keys)).splits.values() for pair in split
    ]
    found = {
        (raw.before.tobytes(), raw.after.tobytes(), raw.mask.values.tobytes())
        for raw in (pair.read() for pair in pairs)
    }
    assert found == {tuple(array.tobytes() for array in draw_pair(seed)) for seed in range(count)}
    assert len({pair.name for pair in pairs}) == count


LAYOUTS = [
    "A/{}.png|B/{}.png|label/{}.png",
    "t1/{}.png|t2/{}.png|mask/{}.png",
    "t0/{}.png|t1/{}.png|gt/{}.png",
    "Time1/{}.png|TIME2/{}.PNG|Labels/{}.bmp",
    "before/{}.tif|after/{}.png|OUT/{}.png",
    "im1/{}.png|im2/{}.png|ground truth/{}.png",
    "Image1/{}.png|Image2/{}.png|label/{}.png",
    "pre/x_pre_{}.png|post/x_post_{}.png|gt/x_gt_{}.png",
    "A/{}_a_t1.png|B/{}_a_t2.png|label/{}_a_mask.png",
    "x_pre_{}.png|x_post_{}.png|x_gt_{}.png",
    "images/{}_A.png|images/{}_B.png|masks/{}.png",
    "images/{}_pre_disaster.png|images/{}_post_disaster.png|targets/{}_post_disaster_target.png",
    "{}/before.png|{}/after.png|{}/label.png",
    "{}/pair/img1.png|{}/pair/img2.png|{}/cm/cm.png",
    "change detection/v1/A/{}.png|change detection/v1/B/{}.png|change detection/v1/label/{}.png",
    "images/A/{}.png|images/B/{}.png|annotations/{}.png",
    "2012/{}.png|2016/{}.png|change_label/{}.png",
    "{}/2019-03-01.png|{}/2021-11-20.png|{}/change.png",
    "{}_2018.png|{}_2020.png|{}_mask.png",
    "前时相/{}.png|后时相/{}.png|标签/{}.png",
]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "names", [("01", "2", "10"), ("广州 1", "tile.v2", "<x&y>=")], ids=["numbers", "odd"]
)
def test_layouts_are_found_with_no_flags(tmp_path, layout, names):
    write_files(tmp_path, *(layout.replace("{}", name) for name in names))
    assert_pairs_are_right(tmp_path, 3)
    report = checked(tmp_path)
    assert (counts(report), report["problems"]) == ({"all": (3, 3, 3 * BOX)}, [])


@pytest.mark.parametrize(
    "layout",
    [
        "A/{}.png|B/{}.png|label/{}.png",
        "{}/before.png|{}/after.png|{}/label.png",
    ],
)
def test_names_that_look_like_roles_stay_names(tmp_path, layout):
    write_files(tmp_path, *(layout.replace("{}", name) for name in ("a", "b", "img1", "img2", "new_site")))
    assert_pairs_are_right(tmp_path, 5)


@pytest.mark.parametrize(
    "layout",
    [
        "{}/A/1.png|{}/B/1.png|{}/label/1.png",
        "A/{}/1.png|B/{}/1.png|label/{}/1.png",
        "{}_A/1.png|{}_B/1.png|{}_label/1.png",
    ],
)
def test_splits_as_folders(tmp_path, layout):
    write_files(tmp_path, *(layout.replace("{}", split) for split in ("Training", "valid", "TEST")))
    assert_pairs_are_right(tmp_path, 3)
    assert counts(checked(tmp_path)) == dict.fromkeys(("train", "val", "test"), (1, 1, BOX))


def test_clutter_is_skipped_and_orphans_are_named(tmp_path):
    write_files(tmp_path, *(f"A/{name}.png|B/{name}.png|label/{name}.png" for name in "234"))
    for clutter in (".DS_Store", "Thumbs.db", "._2.png", "2.png.aux.xml", "2.pgw"):
        (tmp_path / "A" / clutter).write_bytes(b"clutter")
    (tmp_path / "B" / "loop").symlink_to(tmp_path)
    assert checked(tmp_path)["problems"] == []
    for orphan in ("A/1.png", "label/9.png"):
        save_image(tmp_path / orphan, draw_pair(9)[2])
    assert_pairs_are_right(tmp_path, 3)
    (problem,) = checked(tmp_path)["problems"]
    assert "A/1.png, label/9.png" in problem


def test_two_candidate_masks_are_refused_until_a_pattern_chooses(tmp_path):
    write_files(tmp_path, *(f"A/{name}.png|B/{name}.png|mask/{name}.png" for name in "123"))
    for name in "123":
        save_image(tmp_path / "label_rgb" / f"{name}.png", draw_pair(9)[0])
    assert_pairs_are_right(tmp_path, 3)
    (tmp_path / "label_rgb").rename(tmp_path / "gt")
    assert "--config.data.label=PATTERN" in checked(tmp_path)["problems"][0]
    assert_pairs_are_right(tmp_path, 3, label="mask/*")


def test_patterns_name_any_layout(tmp_path):
    write_files(
        tmp_path,
        *(
            f"{split}/spring/s{n}.png|{split}/autumn/{n}-x.tif|{split}/drawn/{n}.png"
            for n, split in enumerate(["train", "val", "test"])
        ),
    )
    assert "data.before" in checked(tmp_path)["problems"][0]
    patterns = {"before": "*/spring/s*.png", "after": "**/autumn/*-x.*", "label": "*/drawn/*"}
    assert_pairs_are_right(tmp_path, 3, **patterns)
    assert list(checked(tmp_path, **patterns)["splits"]) == ["train", "val", "test"]
    assert "matches no file" in checked(tmp_path, before="winter/*")["problems"][0]


NAMES = ["广州", "two words", "v1.2", "plain"]
SAVED = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "gbk": lambda text: text.encode("gbk"),
    "crlf": lambda text: text.replace("\n", "\r\n").strip().encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no suffixes": lambda text: text.replace(".png", "").encode(),
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "backslashes": lambda text: text.replace("/", "\\").encode(),
}
BY_SPLIT = {"train": NAMES[:2], "val": NAMES[2:3], "test": NAMES[3:]}


def scenes_by_split(root):
    layout = open_layout(SourceSettings(str(root)))
    return {
        split: [pair.before.stem for pair in pairs if pair.labeled] for split, pairs in layout.splits.items()
    }


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("line", ["{0}.png", "A/{0}.png B/{0}.png label/{0}.png", "A/{0}.png,B/{0}.png"])
def test_lists_however_they_were_saved(tmp_path, save, line):
    if save is SAVED["no suffixes"] and " " in line:
        line = "{0}.png"  # Without suffixes, nothing parts paths that hold spaces.
    (write_pairs(tmp_path, NAMES) / "list").mkdir()
    for split, names in BY_SPLIT.items():
        (tmp_path / "list" / f"{split}.txt").write_bytes(
            save("".join(line.format(name) + "\n" for name in names))
        )
    assert scenes_by_split(tmp_path) == BY_SPLIT


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_manifests_however_they_were_saved(tmp_path, save):
    write_pairs(tmp_path, NAMES, folders=("x", "y", "z"))
    rows = [
        f"{split},x/{name}.png,y/{name}.png,z/{name}.png\n"
        for split, names in BY_SPLIT.items()
        for name in names
    ]
    (tmp_path / "manifest.csv").write_bytes(save("Split,Before,After,Label\n" + "".join(rows)))
    assert scenes_by_split(tmp_path) == scenes_by_split(tmp_path / "manifest.csv") == BY_SPLIT


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("train.txt", "1.png\n7.png\n", "train.txt, line 2: there is no pair '7.png'"),
        ("test.txt", "\n", "test.txt is empty"),
        ("manifest.csv", "x,y\nA/1.png,B/1.png", "no header with the columns before and after"),
        ("manifest.csv", "before,after\nA/1.png,B/7.png", "line 2: there is no file"),
        ("manifest.csv", "before,after\nA/1.png,", "line 2: a date is missing"),
        ("manifest.csv", "before,after,split\nA/1.png,B/1.png,tset", "the split is 'tset'"),
        (
            "manifest.csv",
            "before,after\nA/1.png,B/1.png\nA/1.png,B/1.png",
            "line 3: the pair 'A/1' is there twice",
        ),
    ],
)
def test_a_faulty_list_names_its_line(tmp_path, file, text, message):
    (write_pairs(tmp_path, "12") / file).write_text(text)
    report = checked(tmp_path)
    assert not report["ok"]
    assert message in report["problems"][0]


def test_lists_are_found_inside_a_wrapping_folder(tmp_path):
    inner = write_pairs(tmp_path / "unpacked", "123")
    for split, name in zip(("train", "val", "test"), "123", strict=True):
        (inner / f"{split}.txt").write_text(name)
    report = checked(tmp_path)
    assert counts(report) == dict.fromkeys(("train", "val", "test"), (1, 1, BOX))
    assert "before unpacked/A/1.png, after unpacked/B/1.png" in report["notes"][0]


def test_the_same_image_in_two_splits_is_reported_by_content(tmp_path):
    for seed, split in enumerate(("train", "val", "test")):
        write_pairs(tmp_path / split, "12", seed=seed)
        save_image(tmp_path / split / "B" / "2.png", np.full((40, 48, 3), 90, np.uint8))
    assert checked(tmp_path)["problems"] == []
    save_image(tmp_path / "test" / "A" / "2.png", draw_pair([0, 0])[0])
    (tmp_path / "test" / "A" / "2.png").rename(tmp_path / "test" / "A" / "2.PNG")
    report = checked(tmp_path)
    assert report["ok"]
    assert "are left out: train/1 = test/2" in report["problems"][0]

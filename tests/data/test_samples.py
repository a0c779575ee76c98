"""Real imagery. The counts are those that were published with the samples."""

import json

import pytest

from cdjax.main import main
from tests.support import checked, counts, run_cdjax

EXPECTED = {
    "CLCD": {"train": (360, 360, 7_218_922), "val": (120, 120, 2_412_356), "test": (120, 120, 2_340_716)},
    "samples/levir-tiles": {"all": (12, 11, 110_914)},
    "samples/levir-scene": {"all": (1, 1, 13_189)},
    "samples/cdd": {"train": (8, 8, 88_087), "val": (8, 8, 38_301), "test": (8, 8, 86_778)},
    "samples/dsifn": {"all": (10, 10, 177_684)},
    "samples/oscd-paris": {"all": (1, 1, 458)},
    "samples/oscd-norcia": {"all": (1, 1, 1_227)},
    "samples/taizhou": {"all": (1, 1, 4_227)},
}


@pytest.mark.parametrize("folder", EXPECTED)
def test_check_finds_the_counts_with_no_flags(shared, capsys, folder):
    assert main(["check", str(shared / "data" / folder), "--json"]) == 0
    assert counts(json.loads(capsys.readouterr().out)) == EXPECTED[folder]


def test_what_is_special_about_each_sample(shared):
    samples = shared / "data" / "samples"
    egypt = counts(checked(samples / "egy bcd"))
    assert ([split[0] for split in egypt.values()], egypt["train"][2]) == ([4, 3, 2], 102_392)
    assert checked(samples / "levir-scene")["splits"]["all"]["tiles"] == 16
    assert not any("repeat" in problem for problem in checked(samples / "cdd")["problems"])
    norcia = checked(samples / "oscd-norcia")
    assert (norcia["splits"]["all"]["sizes"], norcia["bands"]["available"]) == ({"385 x 241": 1}, 13)
    assert checked(samples / "taizhou")["splits"]["all"]["ignored_pixels"] == 400 * 400 - 4_227 - 17_163


def test_a_pattern_names_the_other_mask(shared, capsys):
    assert main(["check", str(shared / "data/samples/oscd-paris"), "--config.data.label=cm/*.tif"]) == 0
    text = capsys.readouterr().out
    assert " 458 " in text
    assert "1 unchanged, 2 changed" in text


def test_a_manifest_names_a_mask_in_two_files(shared, tmp_path):
    files = [
        shared / "data/samples/taizhou" / name for name in ("2000TM", "2003TM", "change.bmp", "unchanged.bmp")
    ]
    (tmp_path / "pairs.csv").write_text("before,after,label,unchanged\n" + ",".join(map(str, files)))
    split = checked(tmp_path / "pairs.csv")["splits"]["all"]
    assert (split["changed_pixels"], split["ignored_pixels"]) == (4_227, 400 * 400 - 4_227 - 17_163)


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["oscd-norcia", "taizhou"])
def test_quick_trains_on_multispectral_scenes(shared, tmp_path, folder):
    root = shared / "data" / "samples" / folder
    run_cdjax(
        "--config=quick", f"--config.data.root={root}", "--config.train.steps=4", f"--workdir={tmp_path}"
    )
    test = json.loads((tmp_path / "results.json").read_text())["test"]
    assert test["tp"] + test["fn"] > 0


@pytest.mark.slow
def test_prepared_clcd_has_the_pixels_of_the_folder(shared, tmp_path):
    assert main(["prepare", str(shared / "data" / "CLCD"), f"--out={tmp_path / 'out'}"]) == 0
    expected = {
        split: (4 * pairs, 4 * pairs, changed) for split, (pairs, _, changed) in EXPECTED["CLCD"].items()
    }
    assert counts(checked(tmp_path / "out")) == expected

import csv
import json
import shutil

import numpy as np
import PIL.Image
import pytest

import cdjax
from cdjax.inference.saved import load_model
from cdjax.main import main
from tests import support
from tests.support import BOX, draw_pair, save_image, write_pairs

COUNTS = ("tp", "fp", "fn", "tn")


@pytest.fixture
def evaluate(capsys):
    def run(*flags, status=0):
        capsys.readouterr()
        assert main(["evaluate", *map(str, flags)]) == status
        output, errors = capsys.readouterr()
        return errors if status else json.loads(output)

    return run


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """On a folder without splits, so that the seed draws them."""
    folder = tmp_path_factory.mktemp("run")
    support.train(write_pairs(folder / "data", range(20)), folder / "run", seed=3)
    return folder / "run"


@pytest.mark.parametrize("split", ["val", "test"])
def test_a_runs_own_data_gives_its_results(run, evaluate, split):
    result = evaluate(run / "model", f"--data={run.parent / 'data'}", f"--split={split}")
    stored = json.loads((run / "results.json").read_text())
    assert (
        result.items()
        >= {**stored[split], "tiles": stored["tiles"], "threshold": stored["threshold"]}.items()
    )


def test_other_data_is_scored_on_its_test_split_or_else_whole(run, scenes, evaluate):
    assert evaluate(run, f"--data={scenes}").items() >= {"split": "test", "pairs": 3}.items()
    assert evaluate(run, f"--data={scenes / 'train'}").items() >= {"split": "all", "pairs": 10}.items()
    assert "no labelled val split" in evaluate(run, f"--data={scenes / 'train'}", "--split=val", status=1)


def test_pairs_curve_and_error_maps(run, evaluate, tmp_path):
    data = write_pairs(tmp_path / "data", ["=1+1", "b"], seed=7)
    flags = [
        f"--per-pair={tmp_path}/pairs.csv",
        f"--curve={tmp_path}/curve.csv",
        f"--errors={tmp_path}/errors",
    ]
    result = evaluate(run, f"--data={data}", "--threshold=0.3", *flags)
    rows, curve = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines()))
        for name in ("pairs.csv", "curve.csv")
    )
    assert [row["pair"] for row in rows] == ["'=1+1", "b"]
    assert [sum(int(row[count]) for row in rows) for count in COUNTS] == [result[count] for count in COUNTS]

    pairs = [draw_pair([7, index]) for index in range(2)]
    probability = np.array([cdjax.load(run).probability(*pair[:2], overlap=0) for pair in pairs])
    truth = np.array([pair[2] > 0 for pair in pairs])
    for point in curve[::10]:
        assert float(point["recall"]) == (probability[truth] > np.float32(point["threshold"])).mean()
    found = (np.asarray(PIL.Image.open(tmp_path / "errors" / "b.png")) == 255).all(-1)
    np.testing.assert_array_equal(found, truth[1] & (probability[1] > 0.3))

    evaluate(run, f"--data={data}", f"--curve={tmp_path}/curve.png")
    assert PIL.Image.open(tmp_path / "curve.png").size == (720, 720)
    assert "overwrite the input" in evaluate(run, f"--data={data}", f"--errors={data}/label", status=1)


def test_details_replace_only_their_own_unchanged_files_and_never_an_input(evaluate, tmp_path):
    data = write_pairs(tmp_path / "data", ["a"])
    (tmp_path / "pairs.csv").write_text("before,after,label\ndata/A/a.png,data/B/a.png,data/label/a.png\n")
    masks = shutil.copytree(data / "label", tmp_path / "masks")
    scored = f"--masks={masks}", f"--data={tmp_path / 'pairs.csv'}"
    details = f"--per-pair={tmp_path / 'each.csv'}", f"--errors={tmp_path / 'errors'}"
    assert evaluate(*scored, *details) == evaluate(*scored, *details)
    (tmp_path / "each.csv").write_text("mine")
    assert "--overwrite" in evaluate(*scored, *details, status=1)
    evaluate(*scored, *details, "--overwrite")
    assert "a.png is an input" in evaluate(*scored, f"--errors={tmp_path}", "--overwrite", status=1)


@pytest.mark.parametrize(("name", "value"), [("{}.png", 255), ("{}_pred.tif", 1), ("test/{}.png", 1)])
def test_masks_of_another_tool(scenes, evaluate, tmp_path, name, value):
    for index in range(3):
        shifted = np.roll(draw_pair([2, index])[2] > 0, 4, axis=1)
        save_image(tmp_path / name.format(index), shifted * np.uint8(value))
    expected = {"tp": 3 * 20 * 12, "fp": 3 * 20 * 4, "fn": 3 * 20 * 4, "iou": 0.6}
    assert evaluate(f"--masks={tmp_path}", f"--data={scenes}").items() >= expected.items()
    labels = f"--labels={scenes / 'test' / 'label'}"
    assert evaluate(f"--masks={(tmp_path / name).parent}", labels).items() >= expected.items()

    (tmp_path / name.format(1)).unlink()
    assert "no mask for test/1" in evaluate(f"--masks={tmp_path}", f"--data={scenes}", status=1)


def test_blank_masks_and_blank_labels_are_scored(scenes, evaluate, tmp_path):
    for index in range(3):
        save_image(tmp_path / f"{index}.png", np.zeros((40, 48), np.uint8))
    assert evaluate(f"--masks={tmp_path}", f"--data={scenes}")["fn"] == 3 * BOX
    assert evaluate(f"--labels={tmp_path}", f"--masks={scenes / 'test' / 'label'}")["fp"] == 3 * BOX


def test_a_saved_model_starts_a_new_run(run, scenes, tmp_path):
    start = shutil.copytree(run / "model", tmp_path / "start")
    still = {"method__name": "supervised", "optimizer__learning_rate": 0.0, "train__steps": 1}
    support.train(scenes, tmp_path / "tuned", model__pretrained=start, **still)
    np.testing.assert_equal(*(load_model(path).variables["params"] for path in (start, tmp_path / "tuned")))

    with pytest.raises(cdjax.UserError, match=r"Add model.name=tiny model.tiny.width=4"):
        support.train(scenes, tmp_path / "wider", model__pretrained=start, model__tiny__width=6)
    with pytest.raises(cdjax.UserError, match="takes 3 bands"):
        support.train(
            support.write_deep(tmp_path / "deep", 5, "uint16"), tmp_path / "five", model__pretrained=run
        )

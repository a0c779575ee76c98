import importlib.util
import shutil
from itertools import chain

import numpy as np
import pytest

from cdjax.main import main
from cdjax.runtime.errors import UserError
from tests.support import checked, counts, dataset, losses, run_cdjax, train, write_deep, write_pairs


@pytest.fixture(scope="module")
def prepared(scenes, tmp_path_factory):
    out = tmp_path_factory.mktemp("prepared") / "out"
    run_cdjax("prepare", scenes, f"--out={out}")
    return out


@pytest.mark.long
def test_prepared_data_trains_the_model_of_its_folder_without_tensorflow(scenes, prepared, tmp_path):
    assert importlib.util.find_spec("tensorflow") is None
    assert counts(checked(prepared)) == counts(checked(scenes))
    from_folder = train(scenes, tmp_path / "folder", train__steps=4)
    assert (
        train(prepared, tmp_path / "records", train__steps=4, data__workers=1)["test"] == from_folder["test"]
    )
    assert losses(tmp_path / "records") == losses(tmp_path / "folder")


@pytest.mark.parametrize(("dtype", "hole"), [("uint16", 0), ("float32", np.nan)])
def test_tiles_keep_their_bands_type_and_nodata(tmp_path, dtype, hole):
    root = write_deep(tmp_path / "data", 6, dtype, hole, nodata=hole)
    (root / "train" / "label" / "1.png").unlink()
    assert main(["prepare", str(root), f"--out={tmp_path / 'out'}", "--tile-size=32"]) == 0
    folder, records = dataset(root, tile_size=32), dataset(tmp_path / "out")
    for theirs, ours in zip(chain(*folder.splits), chain(*records.splits), strict=True):
        assert (ours.name, ours.labeled) == (theirs.name, theirs.labeled)
        for expected, actual in zip(folder.read(theirs), records.read(ours), strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-6, strict=True)


def test_published_lists_come_along(tmp_path):
    write_pairs(tmp_path / "data", range(6))
    for name, members in {"train": "0123", "val": "4", "test": "5", "10_train_supervised": "13"}.items():
        (tmp_path / "data" / f"{name}.txt").write_text("\n".join(members))
    assert main(["prepare", str(tmp_path / "data"), f"--out={tmp_path / 'out'}"]) == 0
    assert [pair.name for pair in dataset(tmp_path / "out", labeled_fraction=0.1).splits.labeled] == [
        "1",
        "3",
    ]


def test_nothing_is_overwritten_or_half_written(scenes, prepared, tmp_path, capsys):
    assert main(["prepare", str(scenes), f"--out={prepared}"]) == 1
    assert "exists" in capsys.readouterr().err
    (shutil.copytree(scenes, tmp_path / "data") / "val" / "A" / "1.png").write_bytes(b"")
    assert main(["prepare", str(tmp_path / "data"), f"--out={tmp_path / 'out'}"]) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


def test_a_damaged_shard_is_named_before_training(prepared, tmp_path):
    (shard,) = shutil.copytree(prepared, tmp_path / "copy").glob("*-val.array_record-*")
    shard.write_bytes(shard.read_bytes()[:2000])
    with pytest.raises(UserError, match=r"val shards in .* are damaged"):
        dataset(tmp_path / "copy")

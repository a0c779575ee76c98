"""A workdir on gs://, against a stand-in in memory."""

import json

import pytest

from cdjax.errors import UserError
from tests.support import losses, train

ADDRESS = "gs://bucket/run"


def names(bucket, pattern):
    return sorted(path.rpartition("/")[2] for path in bucket.glob(f"{ADDRESS}/{pattern}"))


def test_a_run_whose_upload_broke_off_resumes_from_its_last_whole_checkpoint(
    scenes, bucket, tmp_path, monkeypatch, capsys
):
    unbroken, opening = train(scenes, tmp_path), bucket.open

    def failing(path, mode):
        if "checkpoints/15/state/manifest" in str(path):
            raise ConnectionError("the line is down")
        return opening(path, mode)

    with monkeypatch.context() as patch, pytest.raises(UserError, match=f"Cannot write {ADDRESS}: the line"):
        patch.setattr(bucket, "open", failing)
        train(scenes, ADDRESS)
    assert names(bucket, "results.json") == []

    assert train(scenes, ADDRESS)["test"] == unbroken["test"]
    assert "Resuming from step 10." in capsys.readouterr().err
    assert {path.split("/")[3] for path in bucket.find(f"{ADDRESS}/checkpoints")} == {"20", "24"}
    assert (
        bucket.cat(f"{ADDRESS}/model/weights.safetensors")
        == (tmp_path / "model/weights.safetensors").read_bytes()
    )
    lines = map(json.loads, bucket.cat(f"{ADDRESS}/metrics.jsonl").splitlines())
    assert [(line["step"], line["loss"]) for line in lines if "loss" in line] == losses(tmp_path)

    assert train(scenes, ADDRESS)["test"] == unbroken["test"]
    assert f"The run in {ADDRESS} has already finished." in capsys.readouterr().err
    with pytest.raises(UserError, match=f"{ADDRESS} holds a run with another config"):
        train(scenes, ADDRESS, seed=1)


def test_files_that_are_not_the_runs_own_stay(scenes, bucket):
    theirs = {
        f"{ADDRESS}/notes.txt": b"mine",
        f"{ADDRESS}/.hidden": b"too",
        f"{ADDRESS}/checkpoints/a": b"and",
    }
    bucket.pipe(theirs)
    with pytest.raises(UserError, match="holds checkpoints but no cdjax run"):
        train(scenes, ADDRESS)
    bucket.rm(theirs.popitem()[0])
    train(scenes, ADDRESS)
    assert {path: bucket.cat(path) for path in theirs} == theirs

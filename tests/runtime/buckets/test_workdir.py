"""A workdir on gs://, through gcsfs."""

import json
import random
import time

import numpy as np
import pytest

import cdjax
from cdjax.main import main
from cdjax.runtime.buckets import mirror
from cdjax.runtime.buckets.bucket import Bucket
from cdjax.runtime.errors import UserError
from tests import support
from tests.support import losses, train

ADDRESS = "gs://bucket/run"


@pytest.fixture(scope="module")
def unbroken(scenes, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("unbroken")
    train(scenes, workdir)
    return workdir


def upload(bucket, workdir, but=()):
    for path in workdir.rglob("*"):
        if path.is_file() and path.name not in (".lock", *but):
            bucket.put(f"run/{path.relative_to(workdir)}", path.read_bytes())


def assert_same_run(bucket, unbroken):
    files = bucket.contents("run/")
    assert files["model/weights.safetensors"] == (unbroken / "model/weights.safetensors").read_bytes()
    lines = map(json.loads, files["metrics.jsonl"].splitlines())
    assert [(line["step"], line["loss"]) for line in lines if "loss" in line] == losses(unbroken)


def test_a_run_whose_upload_broke_off_resumes_from_its_last_whole_checkpoint(
    scenes, bucket, unbroken, capsys
):
    bucket.put("run/", b"")  # As the console's "Create folder" does.
    bucket.put("run2/config.json", b"of a neighbour")
    bucket.fault = lambda kind, name: kind == "write" and "checkpoints/15/state/manifest" in name and 403
    with pytest.raises(UserError, match=f"Cannot write {ADDRESS}: Forbidden"):
        train(scenes, ADDRESS)
    assert "results.json" not in bucket.contents("run/")

    bucket.fault = lambda kind, name: None
    results = train(scenes, ADDRESS)
    assert "Resuming from step 10." in capsys.readouterr().err
    assert {name.split("/")[0] for name in bucket.contents("run/checkpoints/")} == {"20", "24"}
    assert_same_run(bucket, unbroken)

    assert train(scenes, ADDRESS) == results
    assert f"The run in {ADDRESS} has already finished." in capsys.readouterr().err
    with pytest.raises(UserError, match=f"{ADDRESS} holds a run with another config"):
        train(scenes, ADDRESS, seed=1)


@pytest.mark.parametrize("refused", ["every listing", "a later page", "a read"])
def test_a_stored_run_that_cannot_be_seen_whole_is_left_alone(scenes, bucket, unbroken, refused):
    upload(bucket, unbroken, but=["results.json"])
    stored = bucket.contents()
    bucket.fault = {
        "every listing": lambda kind, name: kind == "list" and 403,
        "a later page": lambda *request: (
            request == ("list", "run/") and bucket.requests.count(request) > 1 and 403
        ),
        "a read": lambda kind, name: kind == "read" and "checkpoints/24" in name and 403,
    }[refused]
    with pytest.raises(UserError, match=f"Cannot .* {ADDRESS}: Forbidden"):
        train(scenes, ADDRESS)
    assert bucket.contents() == stored


def test_passing_faults_are_retried(bucket):
    faults = {"list": 503, "read": 429, "write": 500}
    bucket.fault = lambda kind, name: faults.pop(kind, None)
    content = np.random.default_rng(0).bytes(6 * 2**20)  # Too large for one request.
    Bucket(ADDRESS).write("file", content)
    assert (list(Bucket(ADDRESS).listing()), Bucket(ADDRESS).read("file"), faults) == (["file"], content, {})


def test_files_that_are_not_the_runs_own_stay(scenes, bucket):
    theirs = {"notes.txt": b"mine", ".hidden": b"too", "checkpoints/a": b"and"}
    for name, content in theirs.items():
        bucket.put(f"run/{name}", content)
    with pytest.raises(UserError, match="holds checkpoints but no cdjax run"):
        train(scenes, ADDRESS)
    del bucket.objects[f"run/{theirs.popitem()[0]}"]
    train(scenes, ADDRESS)
    assert theirs.items() <= bucket.contents("run/").items()


def test_a_second_job_is_refused(scenes, bucket, monkeypatch):
    monkeypatch.setattr(mirror, "SECONDS_BETWEEN_RENEWALS", 0.3)
    with mirror.Lease(Bucket(ADDRESS)).held(), pytest.raises(UserError, match=f"is training in {ADDRESS}"):
        train(scenes, ADDRESS)
    assert bucket.contents() == {}


def test_a_job_in_another_container_of_the_same_name_is_not_taken_for_dead(bucket, monkeypatch):
    monkeypatch.setattr(mirror, "SECONDS_BETWEEN_RENEWALS", 0.3)
    monkeypatch.setattr("psutil.pid_exists", lambda process: False)
    monkeypatch.setattr(mirror, "_namespace", map(str, range(10**6)).__next__)
    with (
        mirror.Lease(Bucket(ADDRESS)).held(),
        pytest.raises(UserError, match="is training in"),
        mirror.Lease(Bucket(ADDRESS)).held(),
    ):
        pytest.fail("Both hold the lease.")


def test_a_silent_job_is_succeeded_and_then_writes_no_more(bucket, monkeypatch):
    monkeypatch.setattr(mirror, "SECONDS_BETWEEN_RENEWALS", 0.05)
    first, second = mirror.Lease(Bucket(ADDRESS)), mirror.Lease(Bucket(ADDRESS))
    with first.held():
        bucket.fault = lambda kind, name: kind == "write" and name.endswith("/1") and 403
        time.sleep(0.2)
        with second.held():
            bucket.fault = lambda kind, name: None
            second.require_held()
            with pytest.raises(UserError, match="Another job has taken over"):
                first.require_held()


def test_of_two_jobs_that_start_at_once_one_wins(bucket):
    assert [Bucket(ADDRESS).create("claim", each) for each in (b"one", b"other")] == [True, False]


@pytest.mark.parametrize("address", [ADDRESS, f"{ADDRESS}/model/"])
def test_a_model_is_taken_from_a_bucket(scenes, bucket, unbroken, tmp_path, capsys, address):
    upload(bucket, unbroken)
    *dates, _ = support.draw_pair(0)
    np.testing.assert_array_equal(
        cdjax.load(address).probability(*dates), cdjax.load(unbroken).probability(*dates)
    )
    assert main(["evaluate", address, f"--data={scenes}"]) == 0
    expected = json.loads((unbroken / "results.json").read_text())["test"]["tp"]
    assert json.loads(capsys.readouterr().out)["tp"] == expected
    assert (
        main(
            ["predict", address, *(f"{scenes}/test/{date}/0.png" for date in "AB"), f"--out={tmp_path}/o.png"]
        )
        == 0
    )
    assert not any("checkpoints" in name for kind, name in bucket.requests if kind == "read")
    with pytest.raises(UserError, match=r"gs://bucket/other holds no model\.json"):
        cdjax.load("gs://bucket/other")


@pytest.mark.slow
def test_killed_at_ten_moments_a_run_ends_as_an_unbroken_one(scenes, bucket, tmp_path):
    keys = {"train__steps": 200, "train__checkpoint_every": 10, "eval__every": 25}
    support.run_cdjax(*support.tiny_flags(scenes, tmp_path / "unbroken", **keys))
    lots, flags = random.Random(0), support.tiny_flags(scenes, ADDRESS, **keys)
    bucket.latency = 0.005
    for kill in range(10):
        bucket.requests.clear()
        process, wanted = support.start_cdjax(*flags), lots.randrange(2, 45)
        while sum(kind != "read" and "checkpoints" in name for kind, name in bucket.requests) < wanted:
            assert process.poll() is None, process.communicate()[1]
            time.sleep(0.001)
        time.sleep(lots.random() * 0.2 * (kill % 2))  # Every other one falls inside an upload.
        process.kill()
        process.communicate()
    assert "Resuming from step" in support.run_cdjax(*flags)[1]
    assert_same_run(bucket, tmp_path / "unbroken")

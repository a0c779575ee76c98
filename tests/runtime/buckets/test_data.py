"""Prepared data on gs://, through gcsfs."""

import pytest
from array_record.python import array_record_module

from cdjax.data.prepared.prepare import prepare
from cdjax.data.settings import SourceSettings
from cdjax.runtime.buckets import bucket as client
from cdjax.runtime.errors import UserError
from tests.support import checked, counts, dataset, train

ADDRESS = "gs://bucket/pairs"


@pytest.fixture(scope="module")
def prepared(scenes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("prepared") / "pairs"
    prepare(SourceSettings(str(scenes)), folder, 256, seed=0)
    return folder


@pytest.fixture
def filled(bucket, prepared):
    for file in prepared.iterdir():
        bucket.put(f"pairs/{file.name}", file.read_bytes())
    return bucket


def shard_reads(bucket):
    return sum(kind == "read" and "array_record" in name for kind, name in bucket.requests)


def test_shards_are_copied_once_and_training_asks_for_no_more(scenes, prepared, filled, tmp_path):
    assert counts(checked(ADDRESS)) == counts(checked(scenes))
    filled.requests.clear()
    assert train(ADDRESS, tmp_path / "remote")["test"] == train(prepared, tmp_path / "local")["test"]
    assert shard_reads(filled) == 0


def test_a_copy_that_broke_off_names_the_cause_and_goes_on(scenes, filled, monkeypatch):
    monkeypatch.setattr(client, "_CHUNK", 5000)
    chunks = sum(
        -(-len(content) // 5000) for name, content in filled.contents().items() if "array_record" in name
    )
    filled.fault = lambda kind, name: kind == "read" and shard_reads(filled) > chunks // 2 and 403
    with pytest.raises(UserError, match=f"Cannot copy from {ADDRESS}: Forbidden"):
        dataset(ADDRESS)
    filled.fault, filled.requests = lambda kind, name: None, []
    assert counts(checked(ADDRESS)) == counts(checked(scenes))
    assert 0 < shard_reads(filled) < chunks


def test_what_does_not_fit_is_read_in_place(scenes, prepared, filled, monkeypatch):
    """ArrayRecord's own reader gets the local shard."""
    monkeypatch.setattr("cdjax.runtime.buckets.bucket._SHARE_OF_FREE_SPACE", 0)
    opened, reader = set(), array_record_module.ArrayRecordReader

    def local_reader(path, *arguments, **options):
        opened.add(path.rpartition("/")[0])
        return reader(str(prepared / path.rpartition("/")[2]), *arguments, **options)

    monkeypatch.setattr(array_record_module, "ArrayRecordReader", local_reader)
    assert counts(checked(ADDRESS)) == counts(checked(scenes))
    assert opened == {ADDRESS}
    assert dataset(ADDRESS).is_remote

import gc
import pickle
import tempfile

import jax
import numpy as np
import pytest

from cdjax.data.batches import cache, pipeline
from cdjax.data.batches.geometry import RandomCrop
from cdjax.data.batches.views import Examples
from cdjax.data.settings import DataSettings
from tests import support


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def arrays():
    return np.arange(7, dtype=np.uint8), {1: np.linspace(0, 1, 6).reshape(2, 3), 2: np.empty((0, 2))}


def test_what_outgrows_memory_is_decoded_once_for_all_workers(monkeypatch):
    monkeypatch.setattr(cache, "_MEMORY_BYTES", 0)
    own = cache.DecodedCache()
    workers = pickle.loads(pickle.dumps(own))
    own.get("pair", arrays)
    np.testing.assert_equal(workers.get("pair", pytest.fail), arrays())


def test_batches_are_the_same_from_memory_and_from_files(scenes, monkeypatch):
    def batches():
        crop = RandomCrop(32, 0.5, 2, True, (0, 0, 0))
        data = DataSettings(str(scenes), color_jitter=0.2, seek_change=0.5)
        examples = Examples(support.dataset(scenes), 1, crop, data, ())
        return jax.tree.leaves(list(pipeline.batches(examples, 4, 0, seed=0)[:5]))

    expected = batches()
    monkeypatch.setattr(cache, "_MEMORY_BYTES", 0)
    np.testing.assert_equal(batches(), expected)


def test_a_disk_is_not_filled(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_MEMORY_BYTES", 0)
    decoded, usage = cache.DecodedCache(), cache.shutil.disk_usage(tmp_path)
    monkeypatch.setattr(cache.shutil, "disk_usage", lambda _: usage._replace(free=usage.free // 3))
    np.testing.assert_equal(decoded.get("pair", arrays), arrays())
    assert [path.name for path in tmp_path.glob("*/*")] == ["lock"]


def test_files_go_with_their_run_and_those_of_a_killed_run_with_the_next(tmp_path):
    (killed := tmp_path / "cdjax-decoded-killed").mkdir()
    (killed / "lock").touch()
    running = [cache.DecodedCache(), cache.DecodedCache()]
    assert not killed.exists()
    assert len(list(tmp_path.iterdir())) == 2
    running.clear()
    gc.collect()
    assert not list(tmp_path.iterdir())

import threading

import fsspec
import pytest

from tests.runtime.buckets.server import Server


@pytest.fixture(scope="session")
def _server():
    with Server() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def bucket(_server, monkeypatch, tmp_path):
    """gs://bucket, for the real clients, in this process and in those that it starts."""
    address = f"http://127.0.0.1:{_server.server_port}"
    for name, value in {
        "STORAGE_EMULATOR_HOST": address,
        "CLOUD_STORAGE_EMULATOR_ENDPOINT": address,
        "FSSPEC_GCS_TOKEN": "anon",
        "NO_GCE_CHECK": "true",
        "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(fsspec.config.conf, "gcs", {"token": "anon"})
    monkeypatch.setattr("cdjax.runtime.buckets.bucket.cache_folder", lambda: tmp_path / "cache")
    _server.reset()
    return _server

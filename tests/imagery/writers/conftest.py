import numpy as np
import pytest

from tests.support import save_raster


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A model in the current folder, and in `site` two dates in which a box of 60 x 40 px grows brighter."""
    from tests.inference.support import brightening_model

    brightening_model().save(tmp_path / "model")
    before = np.random.default_rng(0).integers(40, 60, (128, 128, 3), np.uint8)
    after = before.copy()
    after[20:80, 40:80] += 120
    save_raster(tmp_path / "site/before.tif", before), save_raster(tmp_path / "site/after.tif", after)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "site"

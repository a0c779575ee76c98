import numpy as np

from cdjax.data.prepared.prepare import prepare
from cdjax.data.prepared.records import open_records
from cdjax.data.settings import SourceSettings
from tests.support import draw_pair, save_image


def test_prepared_data_has_a_shifted_pair_as_published_and_corrected(tmp_path):
    dates = {}
    for seed, name in enumerate(("train/a", "train/b", "val/c", "test/d")):
        before, _, mask = draw_pair(seed, 96, 96)
        dates[name] = before, np.roll(before, 9 * (name == "train/b"), 1)
        for folder, image in zip(("A", "B", "label"), (*dates[name], mask), strict=True):
            save_image(tmp_path / "data" / f"{name.replace('/', f'/{folder}/')}.png", image)
    prepare(SourceSettings(str(tmp_path / "data")), tmp_path / "out", 96, 0)

    published, corrected = (
        [pair.read() for pair in open_records(str(tmp_path / "out"), each).splits["train"]]
        for each in (False, True)
    )
    np.testing.assert_array_equal(corrected[0].after, dates["train/a"][1])
    np.testing.assert_array_equal(published[1].after, dates["train/b"][1])
    np.testing.assert_array_equal(corrected[1].after[:, :87], dates["train/b"][0][:, :87])
    assert (published[1].valid, corrected[1].valid.sum()) == (None, 96 * 87)

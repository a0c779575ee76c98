"""`predict`, `area` on its mask or polygons, and the report give one count."""

import numpy as np
import pytest

from cdjax.inference.detector import Detector
from tests.inference.support import brightening_model
from tests.support import edit_geopackage, ground_box, save_image, save_raster, save_shapes


@pytest.fixture(scope="module")
def predict():
    """Maps three houses, of which the northern two are joined by a fainter porch."""
    detector, before = Detector((brightening_model(),)), np.full((64, 64, 3), 50, np.uint8)
    after = before.copy()
    after[10:14, 20:24] = 130
    after[6:18, 8:20] = after[6:18, 24:36] = after[40:52, 40:52] = 200

    def run(mask, polygons, split):
        save = save_image if mask.suffix == ".png" else save_raster
        for path, image in zip(
            dates := [mask.with_stem(name) for name in "ab"], (before, after), strict=True
        ):
            save(path, image)
        return detector.write(*dates, mask, polygons=polygons, split=split)

    return run


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("names", [("m.tif", "m.gpkg"), ("m.tif", "m.geojson"), ("m.png", "m.gpkg")])
def test_the_mask_and_its_polygons_give_the_count_of_predict(predict, area, tmp_path, names, split):
    (folder := tmp_path / "made").mkdir()
    summary = predict(*(folder / name for name in names), split)
    assert summary.objects == 2 + split
    folder = folder.rename(tmp_path / "moved")
    zones = save_shapes(tmp_path / "z.gpkg", [ground_box(0, 0, 22, 64), ground_box(22, 0, 64, 64)])
    for name in names:
        flags = [] if "m.png" in names else [f"--zones={zones}"]
        report = area(folder / name, *flags, f"--out={tmp_path / 'r.html'}")
        changed, page = report["changed"], (tmp_path / "r.html").read_text()
        assert changed["objects"] == summary.objects and f"in {summary.objects} objects" in page
        assert ("The largest changes" in page) == (name == names[0])  # A mask knows its images.
        if flags:
            assert changed["area_m2"] == pytest.approx(summary.changed_m2, 2e-3)
            assert not split or [each["changed"]["objects"] for each in report["zones"]] == [1, 2]
        else:
            assert changed["area_px"] == pytest.approx(summary.changed_pixels)


def test_a_split_mask_has_no_count_without_its_own_polygons(predict, area, tmp_path):
    predict(mask := tmp_path / "m.tif", polygons := tmp_path / "m.gpkg", True)
    edit_geopackage(polygons, "delete from change where fid = 1")
    assert area(polygons)["changed"]["objects"] == 2
    assert area(mask)["changed"]["objects"] is None
    polygons.unlink()
    assert (report := area(mask))["changed"]["objects"] is None and "split" in report["warnings"][0]
    summary = predict(mask, polygons, False)
    edit_geopackage(polygons, "delete from change")
    assert (area(mask)["changed"]["objects"], area(polygons)["changed"]["objects"]) == (summary.objects, 0)

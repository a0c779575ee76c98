"""`check` and `predict` on inputs after public bug reports, which ../shared/cases writes."""

import runpy

import numpy as np
import pytest

from cdjax.imagery.bands import RGB
from cdjax.imagery.metadata import Metadata
from cdjax.runtime.errors import UserError
from tests.imagery.support import DEEP, detector, verdict

CASES = {
    "gcps_only": ({}, 4096, 4096, "warped"),
    "rpcs_only": ({}, 4096, 4096, "flat ground"),
    "png_world_files": ({}, 4096, 4096, "warped"),
    "exif_upside_down": ({}, 4096, 0, "EXIF"),
    "palette_tiff_warped": ({}, 4096, 0, "warped"),
    "misregistered": ({}, 4096, 2048, "8 px left and 0 px down"),
    "sentinel2_offset_tag": ({}, 4096, 0, "x 1 -1000"),
    "dates_in_other_units": ({}, 4096, 0, "--after-scale=10000"),
    "untagged_9999": ({}, 4096, 8192, "-9999 cannot be data"),
    "untagged_black_collar": ({}, 4096, 8192, "black collar"),
    "multispectral_alpha": ({}, 4096, 8192, "Transparent"),
    "sentinel1_vv_vh_files": ({}, 4096, 0, "before before,"),
    "band_order_differs": ({}, 4096, 0, "matched by name"),
    "multipage_tiff": ({}, 4096, 0, "6 pages"),
    "class_column": ({"where": "change=1"}, 4096, 0, "labels.gpkg"),
    "cloud_mask_as_label": ({}, 0, 0, "not used: after_cloud_mask.tif"),
    "sites_a_and_b": ({}, 0, 0, "before site_A/before.png, after site_A/after.png"),
    "local_crs": ({}, 0, 0, "after.tif (LOCAL_CS"),
    "polygons_lat_lon_swapped": ({}, 0, 0, "latitudes over 90"),
    "vrt_mosaic": ({}, 4096, 0, "before.vrt"),
    "kml_labels": ({}, 4096, 0, "labels.kml"),
    "geojson_named_json": ({}, 4096, 0, "labels.json"),
    "labelme_json": ({}, 24576, 0, "label/0.json"),
    "npy_tiles": ({}, 24576, 0, "A/0.npy"),
    # The quality bands of these two are noise.
    "sentinel2_safe": ({}, 4096, 0, "SCL_20m.jp2 has too many values"),
    "landsat_level2_folder": ({}, 4096, 0, "QA_PIXEL.TIF has too many values"),
    "numbered_dates": ({}, 4096, 0, "before town_1.bmp"),
    "hrscd_layout": ({}, 0, 0, "data.before and data.after"),
    "second_layout": ({}, 24576, 0, "maps of classes"),
    "mask_background_is_nodata": ({"mask_nodata": "unchanged"}, 4096, 0, "label.tif"),
    "optical_and_sar": ({"bands": "1"}, 4096, 0, "label.tif"),
}


@pytest.fixture(scope="module")
def writers(shared):
    return runpy.run_path(str(shared / "cases" / "cases.py"))


@pytest.mark.parametrize("name", CASES)
def test_check(writers, tmp_path, name):
    keys, changed, ignored, words = CASES[name]
    writers[name](tmp_path)
    *counts, said = verdict(tmp_path, **keys)
    assert words in said
    assert counts == [changed, ignored]
    assert ("is moved onto" in said) == (name == "misregistered")


def test_nodata_that_a_sidecar_adds_later(writers, tmp_path):
    writers["nodata_added_in_sidecar"](tmp_path)
    assert verdict(tmp_path, keep_collars=True)[1] == 0
    (tmp_path / "sidecar.txt").rename(tmp_path / "after.tif.aux.xml")
    assert verdict(tmp_path, keep_collars=True)[1] == 8192


MAPS = {
    # The files' suffix, whether they hold reflectance, the later date's shift, its columns of fill, options.
    "gcps_only": ("tif", False, 16, 0, {}),
    "rpcs_only": ("tif", False, 16, 0, {}),
    "png_world_files": ("png", False, 16, 0, {}),
    "misregistered": ("tif", False, 8, 0, {}),
    "vrt_mosaic": ("vrt", False, 0, 0, {}),
    "untagged_black_collar": ("tif", False, 0, 32, {}),
    "sentinel2_offset_tag": ("tif", True, 0, 0, {}),
    "dates_in_other_units": ("tif", True, 0, 0, {"after_scale": 10000}),
    "untagged_9999": ("tif", True, 0, 32, {}),
    "multispectral_alpha": ("tif", True, 0, 32, {}),
    "band_order_differs": ("tif", True, 0, 0, {}),
}


@pytest.mark.parametrize("name", MAPS)
def test_the_map_is_that_of_the_undisturbed_pair(writers, tmp_path, name):
    suffix, is_deep, shift, fill, options = MAPS[name]
    writers[name](tmp_path)
    before, after = (
        date.transpose(1, 2, 0) for date in writers["_reflectance" if is_deep else "_dates"](shift=shift)
    )
    after = np.ma.array(np.roll(after, shift, axis=1), mask=False)
    after[:, :shift] = after[:, 256 - fill :] = np.ma.masked
    model = detector(DEEP if is_deep else RGB)
    found = model.probability(tmp_path / f"before.{suffix}", tmp_path / f"after.{suffix}", **options)
    np.testing.assert_allclose(found, model.probability(before, after), atol=1e-5)
    assert np.nanstd(found) > 1e-3


def test_far_coarser_pixels_are_refused_with_both_sizes(writers, tmp_path):
    writers["other_resolution"](tmp_path)
    model = detector(metadata=Metadata(3, "uint8", pixel_size=1.0))
    with pytest.raises(UserError, match=r"8 m wide, and this model was trained on 1 m.* resample=False"):
        model.probability(tmp_path / "before.tif", tmp_path / "after.tif")

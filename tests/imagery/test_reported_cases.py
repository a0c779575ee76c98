"""`check` on inputs after public bug reports, which ../shared/cases writes."""

import runpy

import pytest

from tests.imagery.support import verdict

CASES = {
    "gcps_only": ({}, 4096, 4096, "warped"),
    "rpcs_only": ({}, 4096, 4096, "flat ground"),
    "png_world_files": ({}, 4096, 4096, "warped"),
    "exif_upside_down": ({}, 4096, 0, "EXIF"),
    "palette_tiff_warped": ({}, 4096, 0, "warped"),
    "misregistered": ({}, 4096, 0, "8 px left and 0 px down"),
    "sentinel2_offset_tag": ({}, 4096, 0, "x 1 -1000"),
    "dates_in_other_units": ({}, 4096, 0, "--after-scale=10000"),
    "untagged_9999": ({}, 4096, 8192, "-9999 cannot be data"),
    "untagged_black_collar": ({}, 4096, 0, "black collar"),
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
    "sentinel2_safe": ({}, 4096, 0, "SCL are nodata"),
    # Its QA_PIXEL is noise, in which most pixels have a bit of cloud.
    "landsat_level2_folder": ({"keep_clouds": True}, 4096, 0, "ST_B10"),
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
    assert ("look like change. Mend it" in said) == (name == "misregistered")

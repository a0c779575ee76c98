"""Dates of many files: a file a band, Sentinel-2 and Landsat."""

import numpy as np
import pytest

from cdjax.imagery.metadata import Metadata
from cdjax.runtime.errors import UserError
from tests.imagery.support import (
    CHANGED,
    DEEP,
    DEEP_AFTER,
    DEEP_BEFORE,
    MASK,
    assert_undisturbed,
    at,
    detector,
    problems,
    verdict,
    with_label,
)
from tests.support import checked, save_raster

DATES = {"before": DEEP_BEFORE, "after": DEEP_AFTER}
CLOUD = np.s_[:4, :6]


@pytest.mark.parametrize(
    ("path", "names"),
    [
        ("{date}/{}.tif", ("VV", "VH", "HH", "HV")),
        ("{date}/{}.tif", ("red", "green", "blue", "nir08")),
        ("{date}/2024-06-01_Sentinel-2_L2A_{}_(Raw).tiff", ("B02", "B03", "B04", "B8A")),
        ("{date}_{}.tif", ("B02", "B03", "B04", "B08")),
    ],
)
def test_a_file_for_each_band(tmp_path, path, names):
    for date, image in DATES.items():
        for band, name in enumerate(names):
            save_raster(tmp_path / path.format(name, date=date), image[..., band])
    assert_undisturbed(
        *(tmp_path / path.format("*", date=date).partition("/")[0] for date in DATES), deep=True
    )
    report = checked(with_label(tmp_path))
    assert (report["splits"]["all"]["pairs"], report["bands"]["available"], problems(tmp_path)) == (1, 4, [])


def safe(folder, image, day, baseline, offset=None, cloud=False):
    product = folder / f"S2{'AB'[cloud]}_MSIL2A_{day}T100031_N{baseline}_R122_T33TWK_{day}T140000.SAFE"

    def save(name, band, step):
        path = (
            product
            / f"GRANULE/L2A_T33TWK_A041000_{day}T100500/IMG_DATA/R{step}0m"
            / f"T33TWK_{day}T100031_{name}_{step}0m.jp2"
        )
        save_raster(
            path,
            band[::step, ::step],
            driver="JP2OpenJPEG",
            transform=at(size=step),
            reversible=True,
            quality=100,
        )

    values = image + (1000 * (baseline >= "0400") if offset is None else offset)
    for step, names in {1: "B02 B03 B04 B08 AOT TCI WVP", 2: "B02 B03 B04 B11 AOT"}.items():
        for band, name in enumerate(names.split()):
            save(name, values[..., band % 4], step)
    classes = np.full(MASK.shape, 4, np.uint8)
    classes[:2, :6], classes[2:4, :6] = (9, 3) if cloud else (5, 6)
    save("SCL", classes, 2)
    if offset is not None:
        offsets = "".join(
            f'<BOA_ADD_OFFSET band_id="{band}">{-offset}</BOA_ADD_OFFSET>' for band in range(13)
        )
        scale = '<BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE>'
        (product / "MTD_MSIL2A.xml").write_text(f'<n1:Product xmlns:n1="psd">{scale}{offsets}</n1:Product>')
    return product


@pytest.mark.parametrize(
    ("folders", "offset"), [(("before", "after"), None), (("", ""), 500)], ids=["by role", "by id"]
)
def test_sentinel2(tmp_path, folders, offset):
    before = safe(tmp_path / folders[0], DEEP_BEFORE, "20210605", "0300", cloud=True)
    after = safe(tmp_path / folders[1], DEEP_AFTER, "20240609", "0510", offset)
    model = detector(DEEP, Metadata(4, "uint16", ("b2", "b3", "b4", "b8"), (1e-4,) * 4, (0.0,) * 4))
    assert_undisturbed(before, after, deep=True, model=model, missing=CLOUD)
    assert_undisturbed(before, after, deep=True, model=model, keep_clouds=True)

    report = checked(with_label(tmp_path), keep_clouds=True)
    assert (report["bands"]["names"], problems(tmp_path)) == (["b2", "b3", "b4", "b8", "b11"], [])
    _, ignored, said = verdict(tmp_path)
    assert ignored == 24
    assert f"before {(folders[0] or before.name)}" in said
    assert "AOT_10m.jp2" in said


def landsat(folder, image, satellite, day, cloud=False):
    name = f"{satellite}_L2SP_190028_{day}_{day}_02_T1"
    folder, first = folder.with_name(folder.name.format(name)), 2 if satellite == "LC08" else 1
    for band in range(4):
        save_raster(folder / f"{name}_SR_B{band + first}.TIF", image[..., band])
    for other in ("ST_B10", "QA_RADSAT", "SR_QA_AEROSOL", "ST_QA", "ST_ATRAN", "ST_CDIST"):
        save_raster(folder / f"{name}_{other}.TIF", image[..., 0])
    quality = np.full(MASK.shape, 21824, np.uint16)  # Clear.
    quality[:2, :6], quality[2:4, :6] = (22280, 23888) if cloud else (21952, 30048)  # Or water and snow.
    save_raster(folder / f"{name}_QA_PIXEL.TIF", quality)
    return folder if folder.name != "all" else folder / f"{name}_*"


@pytest.mark.parametrize(
    "folders", [("before", "after"), ("{}", "{}"), ("all", "all")], ids=["by role", "by id", "loose"]
)
def test_landsat_7_and_8(tmp_path, folders):
    before = landsat(tmp_path / folders[0], DEEP_BEFORE, "LE07", "20010605")
    after = landsat(tmp_path / folders[1], DEEP_AFTER, "LC08", "20230616", cloud=True)
    assert_undisturbed(before, after, deep=True, missing=CLOUD)
    assert verdict(with_label(tmp_path), keep_clouds=True)[:2] == (CHANGED, 0)
    assert "ST_B10.TIF" in verdict(tmp_path)[2]
    assert checked(tmp_path)["bands"]["names"] == ["blue", "green", "red", "nir"]


def test_products_in_the_wrong_order_are_refused(tmp_path, capsys):
    dates = [landsat(tmp_path / "{}", DEEP_AFTER, "LC08", day) for day in ("20230616", "20190605")]
    with pytest.raises(UserError, match="of 2023-06-16 by its name, and the later of 2019-06-05"):
        detector(DEEP).probability(*dates)
    detector(DEEP).probability(*dates, accept="swapped_dates")
    assert "Swap them" in capsys.readouterr().err

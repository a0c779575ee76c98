"""Units, names of bands, transparency and fill."""

import numpy as np
import PIL.Image
import pytest
from rasterio.enums import ColorInterp

import cdjax
from cdjax.data.prepared.prepare import prepare
from cdjax.data.settings import SourceSettings
from cdjax.imagery.metadata import Metadata
from cdjax.runtime.errors import UserError
from tests.imagery.support import (
    AFTER,
    BEFORE,
    CHANGED,
    DEEP,
    DEEP_AFTER,
    DEEP_BEFORE,
    MASK,
    assert_undisturbed,
    detector,
    problems,
    tagged,
    verdict,
    with_label,
)
from tests.support import checked, dataset, save_image, save_raster, train

PLAIN, SHIFTED = {"scales": [1e-4] * 4}, {"scales": [1e-4] * 4, "offsets": [-0.1] * 4}
COLORS = ("blue", "green", "red", "nir")
EDGE = np.s_[:, 40:]


@pytest.mark.parametrize(
    ("earlier_tags", "later", "later_tags"),
    [
        (PLAIN, DEEP_AFTER + 1000, SHIFTED),
        ({}, DEEP_AFTER + 1000, SHIFTED),
        (PLAIN, DEEP_AFTER * 4 + 8000, {"scales": [2.5e-5] * 4, "offsets": [-0.2] * 4}),
        (PLAIN, DEEP_AFTER / np.float32(10000), {}),
    ],
    ids=["offset", "untagged", "scale", "reflectance"],
)
def test_the_later_date_is_brought_into_the_earlier_ones_units(
    tmp_path, capsys, earlier_tags, later, later_tags
):
    dates = (
        tagged(tmp_path / "before.tif", DEEP_BEFORE, earlier_tags),
        tagged(tmp_path / "after.tif", later, later_tags),
    )
    assert_undisturbed(*dates, deep=True)
    assert "later date is brought into the units" in capsys.readouterr().err
    assert "later date is brought into the units" in verdict(with_label(tmp_path))[2]


def test_a_pair_is_brought_into_the_models_bands_and_units(tmp_path):
    model = detector(DEEP, Metadata(4, "uint16", COLORS, (1e-4,) * 4, (0.0,) * 4))
    tags = {"scales": [1e-4] * 5, "offsets": [-0.1] * 5, "descriptions": ("B08", "B11", "B04", "B03", "B02")}
    dates = [
        tagged(tmp_path / f"{n}.tif", date[..., [3, 0, 2, 1, 0]] + 1000, tags)
        for n, date in enumerate((DEEP_BEFORE, DEEP_AFTER))
    ]
    assert_undisturbed(*dates, deep=True, model=model)
    lacking = tagged(
        tmp_path / "lacking.tif", DEEP_BEFORE, {"descriptions": ("red", "green", "blue", "swir1")}
    )
    with pytest.raises(
        UserError, match="red, green, blue, swir16, and those of the model are blue, green, red, nir"
    ):
        model.probability(lacking, lacking)


@pytest.mark.long
def test_a_data_set_is_read_like_its_first_pair_and_its_model_records_that(tmp_path):
    for number, split in enumerate(("train", "val", "test")):
        order, offset = ([0, 1, 2, 3], 0) if split == "test" else ([2, 1, 0, 3], 1000)
        tags = (SHIFTED if offset else PLAIN) | {"descriptions": [COLORS[index] for index in order]}
        for folder, date in {"A": DEEP_BEFORE, "B": DEEP_AFTER}.items():
            tagged(
                tmp_path / "data" / split / folder / f"{number}.tif", date[..., order] + offset + number, tags
            )
        save_image(tmp_path / "data" / split / "label" / f"{number}.png", MASK)
    prepare(SourceSettings(str(tmp_path / "data")), tmp_path / "prepared", 64, seed=0)
    expected = Metadata(4, "uint16", COLORS, (1e-4,) * 4, (0.0,) * 4, 10.0)
    for root in ("data", "prepared"):
        opened = dataset(tmp_path / root)
        np.testing.assert_array_equal(opened.read(opened.splits.labeled[0]).after, DEEP_AFTER)
        assert opened.bands.metadata == expected
    train(tmp_path / "prepared", tmp_path / "run", train__steps=1, method__name="supervised")
    assert cdjax.load(tmp_path / "run")._models[0].predictor.bands.metadata == expected


@pytest.mark.parametrize("small", ["before", "after"])
def test_untagged_dates_in_other_units_are_refused_with_a_remedy_that_works(tmp_path, small):
    arrays = {"before": DEEP_BEFORE, "after": DEEP_AFTER}
    dates = [
        save_raster(tmp_path / f"{name}.tif", array / np.float32(10000) if name == small else array)
        for name, array in arrays.items()
    ]
    with pytest.raises(UserError, match=f"{small}_scale=10000 or"):
        detector(DEEP).probability(*dates)
    assert_undisturbed(*dates, deep=True, **{f"{small}_scale": 10000})
    assert f"data.{small}_scale" in verdict(with_label(tmp_path))[2]
    assert not problems(tmp_path, **{f"{small}_scale": 10000.0})


@pytest.mark.parametrize(
    ("names", "later_names"),
    [
        (COLORS, ("Red", "Green", "Blue", "NIR")),
        (("B2", "B3", "B4", "B8"), ("2024_B04", "2024_B03", "2024_B02", "2024_B08")),
        ("BGRN", "RGBN"),
    ],
)
def test_bands_are_matched_by_name(tmp_path, names, later_names):
    before = tagged(tmp_path / "before.tif", DEEP_BEFORE, {"descriptions": tuple(names)})
    assert_undisturbed(
        before,
        tagged(tmp_path / "after.tif", DEEP_AFTER[..., [2, 1, 0, 3]], {"descriptions": tuple(later_names)}),
        deep=True,
    )


def test_different_sets_of_bands_are_refused_unless_shared_ones_are_chosen(tmp_path):
    tagged(tmp_path / "before.tif", DEEP_BEFORE, {"descriptions": COLORS})
    tagged(tmp_path / "after.tif", DEEP_AFTER, {"descriptions": ("blue", "green", "red", "swir22")})
    assert (
        "are blue, green, red, swir22, and those of the earlier date are" in verdict(with_label(tmp_path))[2]
    )
    assert not problems(tmp_path, bands="3,2,1")


def test_the_advice_for_dates_of_three_bands_and_one_works(tmp_path):
    save_raster(tmp_path / "before.tif", BEFORE)
    save_raster(tmp_path / "after.tif", AFTER[..., 0])
    assert "--config.data.bands=1." in verdict(with_label(tmp_path))[2]
    assert verdict(tmp_path, bands="1")[0] == CHANGED


@pytest.mark.parametrize("opaque", [255, 65535])
def test_true_alpha_masks_at_any_number_of_bands(tmp_path, opaque):
    later = np.dstack([DEEP_AFTER, np.full(MASK.shape, opaque, np.uint16)])
    later[EDGE] = 0
    after = tagged(
        tmp_path / "after.tif",
        later,
        {"colorinterp": [ColorInterp.gray, *[ColorInterp.undefined] * 3, ColorInterp.alpha]},
    )
    assert_undisturbed(save_raster(tmp_path / "before.tif", DEEP_BEFORE), after, deep=True, missing=EDGE)
    assert (verdict(with_label(tmp_path))[1], checked(tmp_path)["bands"]["available"]) == (40 * 8, 4)


@pytest.mark.parametrize(("save", "suffix"), [(save_raster, "tif"), (save_image, "png")])
def test_measurements_tagged_as_alpha_mask_nothing(tmp_path, save, suffix):
    for name, date in {"before": BEFORE, "after": AFTER}.items():
        image = np.dstack([date, date[..., 0]])
        image[10:14, 10:14, 3] = 0
        save(tmp_path / f"{name}.{suffix}", image)
    assert (verdict(with_label(tmp_path))[1], checked(tmp_path)["bands"]["available"]) == (0, 4)


@pytest.mark.parametrize(
    ("dtype", "fill"), [("int16", -9999), ("int16", -32768), ("float32", -3.4e38), ("float32", -9999)]
)
def test_values_that_cannot_be_data(tmp_path, capsys, dtype, fill):
    later = DEEP_AFTER.astype(dtype)
    later[EDGE] = fill
    dates = (
        save_raster(tmp_path / "before.tif", DEEP_BEFORE.astype(dtype)),
        save_raster(tmp_path / "after.tif", later),
    )
    assert_undisturbed(*dates, deep=True, missing=EDGE, atol=1e-3)
    assert "cannot be data" in capsys.readouterr().err
    assert verdict(with_label(tmp_path))[1] == 40 * 8


@pytest.mark.parametrize(("save", "suffix"), [(save_raster, "tif"), (save_image, "png")])
def test_a_black_collar(tmp_path, capsys, save, suffix):
    later = AFTER.copy()
    later[EDGE] = 0
    save(before := tmp_path / f"before.{suffix}", BEFORE), save(after := tmp_path / f"after.{suffix}", later)
    assert_undisturbed(before, after, missing=EDGE)
    assert "black collar" in capsys.readouterr().err
    assert_undisturbed(before, after, missing=EDGE, nodata=0)
    assert "black collar" in verdict(with_label(tmp_path))[2]
    assert [verdict(tmp_path, keep_collars=True, nodata=each)[1] for each in (None, 0.0)] == [0, 40 * 8]

    bands = "".join(
        f'<PAMRasterBand band="{band}"><NoDataValue>0</NoDataValue></PAMRasterBand>' for band in (1, 2, 3)
    )
    after.with_name(f"{after.name}.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
    assert verdict(tmp_path, keep_collars=True)[1] == 40 * 8


def test_the_pages_of_a_tiff_are_its_bands(tmp_path):
    for name, date in {"before": DEEP_BEFORE, "after": DEEP_AFTER}.items():
        first, *others = (PIL.Image.fromarray(band) for band in np.ascontiguousarray(date.transpose(2, 0, 1)))
        first.save(tmp_path / f"{name}.tif", save_all=True, append_images=[*others, first.crop((0, 0, 9, 9))])
    assert_undisturbed(tmp_path / "before.tif", tmp_path / "after.tif", deep=True)
    assert "with another size are not used: 5" in verdict(with_label(tmp_path))[2]

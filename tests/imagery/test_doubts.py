"""Dates that differ in more than their ground are converted where the files say how, and else refused."""

import numpy as np
import pytest
import rasterio
from rasterio import Affine
from rasterio.enums import ColorInterp

from cdjax.imagery.bands import RGB, ModelInput
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.options import ReadOptions
from cdjax.imagery.pairs import Window
from cdjax.imagery.writers.rasters import Strip
from cdjax.inference.scenes.scene import open_scene, resampled
from cdjax.runtime.errors import UserError
from tests.imagery.support import BEFORE, DEEP_BEFORE, tagged
from tests.support import save_raster

POWER = np.float32(DEEP_BEFORE[..., :2] / 20_000)


def read(before, after, **options):
    scene = open_scene(before, after, None, ReadOptions(**options))
    with scene.reader() as reader:
        return reader(scene.whole)


def saved(folder, **images):
    return [save_raster(folder / f"{name}.tif", image) for name, image in images.items()]


@pytest.mark.parametrize(
    "name", ["S2B_20230605", "T33TWK_20230605T100031", "S2A_MSIL2A_20210705T100031_N0500"]
)
def test_sentinel2s_offset_goes_where_name_and_values_agree(tmp_path, name):
    dates = saved(tmp_path, **{"T33TWK_20210605T100031": DEEP_BEFORE, name: DEEP_BEFORE + 1000})
    np.testing.assert_array_equal(read(*dates, keep_clouds=True).after, DEEP_BEFORE)
    np.testing.assert_array_equal(read(*dates, accept="all").after, DEEP_BEFORE + 1000)
    save_raster(dates[1], DEEP_BEFORE)  # As from a host that has taken it off.
    np.testing.assert_array_equal(read(*dates, keep_clouds=True).after, DEEP_BEFORE)


def test_radar_is_converted_by_its_names(tmp_path):
    power, amplitude = saved(tmp_path, intensity=POWER, amplitude=np.sqrt(POWER))
    np.testing.assert_allclose(read(power, amplitude).after, POWER, rtol=1e-5)
    np.testing.assert_allclose(read(amplitude, power).after, np.sqrt(POWER), rtol=1e-5)


def test_unnamed_amplitude_is_refused_and_a_flood_is_not(tmp_path):
    flooded = POWER.copy()
    flooded[:24] /= 20
    names = {"descriptions": ("VV", "VH")}
    power, *others = (
        tagged(tmp_path / f"{name}.tif", image, names)
        for name, image in {"a": POWER, "b": np.sqrt(POWER), "c": flooded}.items()
    )
    with pytest.raises(UserError, match="accept=amplitude"):
        read(power, others[0])
    read(power, others[0], accept="amplitude"), read(power, others[1])


@pytest.mark.parametrize(
    ("before", "after", "is_swapped"),
    [
        ("2023-05-04", "2021-06-11", True),
        ("town_2023/x", "town_2019/x", True),
        ("20230504/ortho", "20230503/ortho", True),
        ("town_2019", "town_2023", False),
        ("A/2023_7", "B/2023_7", False),
        ("old_2048", "new_2000", False),
    ],
)
def test_dates_in_the_wrong_order(tmp_path, before, after, is_swapped):
    dates = saved(tmp_path, **{before: BEFORE, after: BEFORE})
    if is_swapped:
        with pytest.raises(UserError, match=r"Swap them\. .* accept=swapped_dates"):
            read(*dates)
    read(*dates, accept="swapped_dates" if is_swapped else "")


def test_two_levels_are_refused(tmp_path):
    names = "S2A_MSIL1C_20200605T100031", "S2A_MSIL2A_20210605T100031"
    dates = saved(tmp_path, **dict.fromkeys(names, DEEP_BEFORE))
    with pytest.raises(UserError, match="accept=levels_differ"):
        read(*dates)
    read(*dates, accept="levels_differ")
    with pytest.raises(UserError, match="Did you mean 'levels_differ'"):
        read(*dates, accept="level_differ")


def test_a_product_without_a_cloud_mask_is_refused_only_where_it_has_clouds(tmp_path):
    cloudy, names = DEEP_BEFORE.copy(), {"descriptions": ("B02", "B03", "B04", "B08")}
    cloudy[10:20, 10:20] += 5000
    first, clear, clouded = (
        tagged(tmp_path / f"S2A_MSIL2A_2020060{day}T100031.tif", image, names)
        for day, image in enumerate((DEEP_BEFORE, DEEP_BEFORE, cloudy), 1)
    )
    with pytest.raises(UserError, match="keep_clouds"):
        read(first, clouded)
    read(first, clear), read(first, clouded, keep_clouds=True)


@pytest.mark.parametrize("step", [1, -1])
def test_descriptions_and_colour_tags_are_matched_across_dates(tmp_path, step):
    colors = [ColorInterp.red, ColorInterp.green, ColorInterp.blue, ColorInterp.undefined]
    dates = (
        tagged(
            tmp_path / "a.tif",
            DEEP_BEFORE[..., [2, 1, 0, 3]],
            {"descriptions": ("blue", "green", "red", "nir")},
        ),
        tagged(tmp_path / "b.tif", DEEP_BEFORE, {"colorinterp": colors}),
    )
    np.testing.assert_array_equal(*read(*dates[::step])[:2])


def test_a_model_without_an_order_of_bands_refuses_blue_first():
    metadata = Metadata(3, "uint8", ("blue", "green", "red"))
    with pytest.raises(UserError, match=r"bands=\[3,2,1\]"):
        ModelInput(RGB, metadata=metadata).notes()
    assert not ModelInput(RGB, (3, 2, 1), metadata=metadata).notes()


def test_arrays_with_the_bands_first_are_refused():
    with pytest.raises(UserError, match="the bands must come last"):
        read(*[BEFORE.transpose(2, 0, 1)] * 2, bands=(1, 2, 3))


def test_wavelengths_give_the_colours_and_numbers_alone_no_sensor(shared):
    dates = (shared / "data/samples/taizhou" / name for name in ("2000TM", "2003TM"))
    metadata = open_scene(*dates, None, ReadOptions()).metadata
    assert metadata.colors == ("blue", "green", "red", "nir", "swir16", "swir22")
    assert metadata._replace(spectrum=()).colors == metadata.names == ("b1", "b2", "b3", "b4", "b5", "b7")
    assert Metadata.from_json(metadata._asdict()) == metadata


def test_theias_empty_dates_and_clouds_are_nodata(shared):
    folders = sorted((shared / "data/samples/clearcut").glob("SENTINEL2*"))[:12]
    unseen = {}
    for folder in folders:
        with rasterio.open(*folder.glob("*_B4.tif")) as red, rasterio.open(*folder.glob("MASKS/*")) as mask:
            unseen[folder] = (red.read(1) == -10000) | (mask.read(1, out_shape=red.shape) > 0)
    clear = min(unseen, key=lambda folder: unseen[folder].sum())
    assert {each.mean() for each in unseen.values()} > {0, 1}
    for folder, expected in unseen.items():
        np.testing.assert_array_equal(~read(*sorted([clear, folder])).valid, expected)
        notes = open_scene(*sorted([clear, folder]), None, ReadOptions()).notes
        assert ("empty" in [note.code for note in notes]) == expected.all()


@pytest.mark.parametrize("factor", [0.3, 0.55, 2.5])
def test_strips_are_resampled_without_seams(factor):
    """A plane stays that plane under bilinear interpolation."""
    rows, columns = np.mgrid[:700, :40] + 0.5
    planes = np.float32([rows + 3 * columns, rows])
    strips = (Strip(top, planes[:, top : top + 256]) for top in range(0, 700, 256))
    target = Window(0, 0, int(690 / factor), int(30 / factor))
    to_source = Affine.translation(2, 3) @ Affine.scale(factor)
    found = np.concatenate(
        [each.values for each in resampled(strips, Window(0, 0, 700, 40), target, to_source)], 1
    )
    columns, rows = to_source @ tuple(np.mgrid[: target.height, : target.width][::-1] + 0.5)
    np.testing.assert_allclose(found, [rows + 3 * columns, rows], rtol=1e-5)

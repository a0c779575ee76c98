import json

import cv2
import numpy as np
import pytest
import rasterio
import rasterio.warp

import cdjax
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.pairs import Window
from tests.support import (
    UTM,
    checked,
    dataset,
    deep,
    draw_pair,
    save_image,
    save_raster,
    train,
    write_deep,
    write_pairs,
)

SPLITS = ("train", "val", "test")


def pair_of(before, after):
    return FilePair(scene="", labeled=False, before=before, after=after)


@pytest.mark.parametrize(
    ("name", "bands", "dtype", "profile"),
    [
        ("x.tif", 13, "uint16", {}),
        ("x.tif", 1, "float32", {"compress": "deflate", "tiled": True}),
        ("x.tif", 2, "int32", {}),
        ("x.jp2", 4, "uint16", {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}),
        ("x", 6, "int16", {"driver": "ENVI"}),
    ],
)
def test_formats_are_read_by_window(tmp_path, name, bands, dtype, profile):
    image = deep(draw_pair(0)[0], bands, dtype)
    path = save_raster(tmp_path / name, image, **profile)
    np.testing.assert_array_equal(
        pair_of(path, path).cut(Window(3, 5, 20, 30)).read().after, image[3:23, 5:35]
    )


def test_a_16_bit_png_keeps_its_depth(tmp_path):
    image = deep(draw_pair(0)[0], 3, "uint16")
    cv2.imwrite(str(tmp_path / "x.png"), image[..., ::-1])
    np.testing.assert_array_equal(pair_of(tmp_path / "x.png", tmp_path / "x.png").read().before, image)


def test_a_folder_of_bands_is_one_image_on_the_finest_grid(tmp_path):
    for value, band, step in [(1, "B2", 2), (2, "B08", 1), (3, "B8A", 4), (4, "B10", 1)]:
        pixels = np.full((8 // step, 12 // step), value, np.uint16)
        save_raster(
            tmp_path / f"scene_{band}.tif", pixels, transform=UTM["transform"] @ rasterio.Affine.scale(step)
        )
    raw = pair_of(tmp_path, tmp_path).read()
    np.testing.assert_array_equal(raw.after, np.broadcast_to([1, 2, 3, 4], (8, 12, 4)))
    assert raw.after.dtype == np.uint16


@pytest.mark.long
@pytest.mark.parametrize(
    ("bands", "dtype", "hole", "nodata"),
    [(1, "uint16", 0, 0), (5, "int16", -9999, -9999), (4, "float32", np.nan, None)],
)
def test_any_bands_train_with_their_own_statistics_and_without_their_nodata(
    tmp_path, bands, dtype, hole, nodata
):
    root = write_deep(tmp_path / "data", bands, dtype, hole, nodata=nodata)
    keys = {"data__labeled_fraction": 1.0, "data__color_jitter": 0.2, "train__steps": 2}
    test = train(root, tmp_path / "run", **keys)["test"]
    assert test["tp"] + test["fp"] + test["fn"] + test["tn"] == 2 * 36 * 48
    assert checked(root)["splits"]["test"]["ignored_pixels"] == 2 * 4 * 48

    model = json.loads((tmp_path / "run" / "model" / "model.json").read_text())
    pixels = np.stack(
        [deep(image, bands, dtype)[4:] for seed in (0, 1) for image in draw_pair(seed)[:2]]
    ).astype(float)
    assert model["bands"] == bands
    np.testing.assert_allclose(model["normalization"]["mean"], pixels.mean((0, 1, 2)), rtol=1e-6)
    np.testing.assert_allclose(model["normalization"]["std"], pixels.std((0, 1, 2)), rtol=1e-5)

    probability = cdjax.load(tmp_path / "run").probability(root / "test/A/4.tif", root / "test/B/4.tif")
    assert np.isnan(probability[:4]).all()
    assert np.isfinite(probability[4:]).all()


@pytest.mark.long
def test_bands_are_chosen_by_key_and_stored_with_the_model(tmp_path):
    root = write_deep(tmp_path / "data", 5, "uint16")
    assert checked(root)["bands"]["used"] == [1, 2, 3, 4, 5]
    assert "asks for band 6" in checked(root, bands="6")["problems"][0]
    data, (before, after) = (
        dataset(root, bands="4,2"),
        (deep(image, 5, "uint16") for image in draw_pair(4)[:2]),
    )
    np.testing.assert_array_equal(data.read(data.splits.test[0]).before, before[..., [3, 1]])
    train(root, tmp_path / "run", data__bands="4,2", train__steps=2)
    model = cdjax.load(tmp_path / "run")
    np.testing.assert_array_equal(
        model.probability(before, after), model.probability(before[..., [3, 1]], after[..., [3, 1]])
    )


def test_transparency_is_nodata_and_a_fourth_band_is_a_band(tmp_path):
    alpha = np.full((40, 48, 1), 255, np.uint8)
    alpha[:2] = 0
    save_image(write_pairs(tmp_path / "rgba", range(6)) / "A" / "0.png", np.dstack([draw_pair(0)[0], alpha]))
    report = checked(tmp_path / "rgba")
    assert (report["bands"]["used"], report["splits"]["all"]["ignored_pixels"]) == ([1, 2, 3], 2 * 48)
    assert "Alpha is no input" in report["notes"][0]

    for seed in range(6):  # GDAL tags the fourth of four 8-bit bands as alpha by default.
        before, after, mask = draw_pair(seed)
        for folder, array in {
            "A": before[..., [0, 1, 2, 0]],
            "B": after[..., [0, 1, 2, 0]],
            "label": mask,
        }.items():
            save_raster(tmp_path / "infrared" / folder / f"{seed}.tif", array)
    assert checked(tmp_path / "infrared")["bands"]["used"] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("odd_one", "message"),
    [(np.ones((40, 48), np.uint8), "number of bands"), (np.ones((40, 48, 3), np.uint16), "number type")],
)
def test_images_of_another_kind_are_named(tmp_path, odd_one, message):
    (write_pairs(tmp_path, range(6)) / "B" / "4.png").unlink()
    save_raster(tmp_path / "B" / "4.tif", odd_one)
    (problem,) = checked(tmp_path)["problems"]
    assert message in problem
    assert "; 4 has" in problem


def test_the_later_date_is_warped_onto_the_earlier_ones_grid(tmp_path):
    def ground(east, north):
        return ((np.asarray(east) - 500_000) + 2 * (4_600_000 - np.asarray(north))).astype(np.float32)

    rows, columns = np.mgrid[:40, :48]
    earlier = ground(*rasterio.transform.xy(UTM["transform"], rows, columns)).reshape(40, 48)
    # In degrees, coarser, and reaching only the western 30 columns.
    (east,), (north,) = rasterio.warp.transform(UTM["crs"], "EPSG:4326", [500_300], [4_600_100])
    degrees = rasterio.Affine(2e-4, 0, east - 48 * 2e-4, 0, -2e-4, north)
    places = rasterio.warp.transform("EPSG:4326", UTM["crs"], *rasterio.transform.xy(degrees, rows, columns))
    later = save_raster(
        tmp_path / "after.tif", ground(*places).reshape(40, 48), crs="EPSG:4326", transform=degrees
    )

    raw = pair_of(save_raster(tmp_path / "before.tif", earlier), later).read()
    np.testing.assert_array_equal(raw.valid, columns < 30)
    np.testing.assert_allclose(raw.after[:, :29, 0], earlier[:, :29], atol=0.5)
    assert "warped onto the earlier one's grid" in checked(tmp_path)["notes"][0]


def test_dates_that_cannot_be_laid_on_each_other_are_refused(tmp_path):
    before, after, _ = draw_pair(0)
    save_raster(tmp_path / "far" / "before.tif", before)
    save_raster(
        tmp_path / "far" / "after.tif", after, transform=UTM["transform"] @ rasterio.Affine.translation(48, 0)
    )
    assert "do not overlap" in checked(tmp_path / "far")["problems"][0]

    save_image(write_pairs(tmp_path / "plain", range(6)) / "B" / "1.png", after[1:])
    with pytest.raises(cdjax.UserError, match=r"B/1\.png is 48 x 39 and .*A/1\.png is 48 x 40"):
        dataset(tmp_path / "plain")
    (tmp_path / "plain" / "label" / "1.png").unlink()
    assert checked(tmp_path / "plain")["problems"][0].startswith("warning: An unlabelled pair is not used")
    assert "1" not in dataset(tmp_path / "plain").sizes


@pytest.mark.parametrize("name", ["3.png", "3.jpg", "3.bmp", "3.tif", "3.jp2", "3.dat", "deep.png"])
@pytest.mark.parametrize("kept", [0, 0.6])
def test_a_truncated_or_empty_image_is_named(tmp_path, name, kept):
    (write_pairs(tmp_path, range(6)) / "B" / "3.png").unlink()
    path, image = tmp_path / "B" / name.replace("deep", "3"), draw_pair(9)[1]
    if name == "deep.png":
        cv2.imwrite(str(path), image.astype(np.uint16) * 200)
    elif driver := {".tif": "GTiff", ".jp2": "JP2OpenJPEG", ".dat": "ENVI"}.get(path.suffix):
        save_raster(path, image, driver=driver)
    else:
        save_image(path, image)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    report = checked(tmp_path)
    assert not report["ok"]
    assert f"{path} is damaged" in report["problems"][0]
    with pytest.raises(cdjax.UserError, match="is damaged"):
        dataset(tmp_path)


def test_a_file_that_points_at_other_files_is_not_followed(tmp_path):
    other = write_pairs(tmp_path, range(6)) / "B" / "3.png"
    other.rename(tmp_path / ".hidden.png")
    source = f"<SimpleSource><SourceFilename>{tmp_path}/.hidden.png</SourceFilename></SimpleSource>"
    band = f'<VRTRasterBand dataType="Byte" band="1">{source}</VRTRasterBand>'
    other.with_suffix(".tif").write_text(f'<VRTDataset rasterXSize="48" rasterYSize="40">{band}</VRTDataset>')
    assert "3.tif is damaged or not an image" in checked(tmp_path)["problems"][0]


def test_odd_mixed_small_and_large_sizes_train_and_score_every_pixel(tmp_path):
    sizes = [(9, 13), (33, 71), (1100, 70)]
    for seed, split in enumerate(SPLITS):
        for height, width in sizes:
            write_pairs(tmp_path / "data" / split, [f"{height}"], seed=seed, height=height, width=width)
    test = train(tmp_path / "data", tmp_path / "run", data__labeled_fraction=1.0, train__steps=2)["test"]
    assert test["tp"] + test["fp"] + test["fn"] + test["tn"] == sum(height * width for height, width in sizes)
    assert test["tp"] + test["fn"] == sum((height // 2) * (width // 3) for height, width in sizes)


@pytest.mark.parametrize("nodata", [None, 0])
def test_a_georeferenced_mask_labels_only_the_ground_that_it_covers(tmp_path, nodata):
    before, after, mask = draw_pair(0)
    coarse = UTM["transform"] @ rasterio.Affine.translation(8, 0) @ rasterio.Affine.scale(2)
    pair = FilePair(
        scene="",
        labeled=True,
        before=save_raster(tmp_path / "before.tif", before),
        after=save_raster(tmp_path / "after.tif", after),
        label=save_raster(tmp_path / "label.tif", mask[::2, 8::2], transform=coarse, nodata=nodata),
    )
    values, known = pair.read().mask
    np.testing.assert_array_equal(known, np.broadcast_to(np.arange(48) >= 8, (40, 48)))
    np.testing.assert_array_equal(values[:, 8:, 0], mask[::2, 8::2].repeat(2, 0).repeat(2, 1))


def test_a_palette_keeps_its_colours_beside_a_band_of_transparency(tmp_path):
    """`gdalwarp -dstalpha` makes such a file of a scanned map."""
    indices, alpha = np.tile(np.uint8([0, 1]), (8, 4)), np.full((8, 8), 255, np.uint8)
    alpha[:2] = 0
    profile = {
        "height": 8,
        "width": 8,
        "count": 2,
        "dtype": "uint8",
        "photometric": "palette",
        "alpha": "yes",
    }
    with rasterio.open(path := tmp_path / "map.tif", "w", driver="GTiff", **profile) as file:
        file.write_colormap(1, {0: (200, 10, 0), 1: (0, 20, 200)})
        file.write(np.stack([indices, alpha]))
    raw = FilePair(scene="map", labeled=False, before=path, after=path).read()
    np.testing.assert_array_equal(raw.valid, alpha > 0)
    assert raw.after[-1, :2, :3].tolist() == [[200, 10, 0], [0, 20, 200]]

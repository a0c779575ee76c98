"""World files, control points, RPCs, EXIF, palettes, mosaics and pixel sizes."""

import cv2
import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC

from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.labels.classes import parse_classes
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.options import LabelOptions
from cdjax.runtime.errors import UserError
from tests.imagery.support import (
    AFTER,
    BEFORE,
    CHANGED,
    MASK,
    assert_undisturbed,
    at,
    detector,
    verdict,
    with_label,
)
from tests.support import UTM, ground_box, save_image, save_raster

EAST = np.roll(AFTER, -8, axis=1)
"""The later date, from a grid that starts 8 px further east."""
UNSEEN = np.s_[:, :8]


def with_world_file(path, array, left, suffix, crs=None, form="{}\n"):
    save_image(path, array)
    centre = at(left + 0.5, 0.5)
    path.with_suffix(suffix).write_text(
        "".join(map(form.format, (centre.a, 0, 0, centre.e, centre.c, centre.f)))
    )
    if crs:
        path.with_suffix(".prj").write_text(crs)
    return path


@pytest.mark.parametrize("crs", [None, CRS.from_epsg(32633).to_wkt(version="WKT1_ESRI")], ids=["bare", "prj"])
@pytest.mark.parametrize(
    ("image", "world"), [(".png", ".pgw"), (".bmp", ".wld"), (".tif", ".TFW"), (".png", ".pngw")]
)
def test_world_files(tmp_path, image, world, crs):
    before = with_world_file(tmp_path / f"before{image}", BEFORE, 0, world, crs, form=" {:e}\r\n")
    after = with_world_file(tmp_path / f"after{image}", EAST, 8, world, crs)
    assert_undisturbed(before, after, missing=UNSEEN)
    detector().write(before, after, tmp_path / ".out.tif")
    with rasterio.open(tmp_path / ".out.tif") as file:
        assert (file.transform, file.crs) == (at(), crs and CRS.from_epsg(32633))
    assert verdict(with_label(tmp_path))[1] == 40 * 8


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_a_damaged_world_file_is_not_taken_for_none(tmp_path, suffix):
    save_image(path := tmp_path / f"x{suffix}", BEFORE)
    path.with_suffix(".wld").write_text("1\n0\n0\n")
    with pytest.raises(UserError, match=r"x\.wld is no world file\. .* or delete it"):
        detector().probability(path, path)


def test_a_date_without_a_position_is_named(tmp_path, capsys):
    save_image(tmp_path / "after.png", AFTER)
    (tmp_path / "after.pgw").touch()
    assert_undisturbed(save_raster(tmp_path / "before.tif", BEFORE), tmp_path / "after.png")
    assert "The later date has no position" in capsys.readouterr().err


def by_points(left, bend=0):
    places = [(x, y) for x in (0, 16, 32, 48) for y in (0, 20, 40)]
    points = [GroundControlPoint(y, x, *at(left) @ (x, y + bend * (x + left - 24) ** 2)) for x, y in places]
    return {"transform": None, "gcps": points}


def by_rpcs(left):
    one, across, down = (
        [sign * (index == place) for index in range(20)] for place, sign in ((0, 1), (1, 1), (2, -1))
    )
    return {
        "transform": None,
        "crs": None,
        "rpcs": RPC(0, 99, 45, 2e-4, one, down, 20, 20, 15 + left * 1e-5, 2e-4, one, across, 24, 20),
    }


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        (by_points(0), by_points(8)),
        ({}, by_points(8)),
        (by_points(0), {"transform": at(8)}),
        (by_rpcs(0), by_rpcs(8)),
    ],
    ids=["points", "later", "earlier", "rpcs"],
)
def test_control_points_and_rpcs(tmp_path, earlier, later, capsys):
    dates = save_raster(tmp_path / "a.tif", BEFORE, **earlier), save_raster(tmp_path / "b.tif", EAST, **later)
    assert_undisturbed(*dates, missing=UNSEEN)
    assert ("assumes flat ground" in capsys.readouterr().err) == ("rpcs" in later)
    detector().write(*dates, tmp_path / "out.tif", polygons=tmp_path / "out.gpkg")
    with rasterio.open(tmp_path / "out.tif") as made, rasterio.open(dates[0]) as given:
        assert (made.transform, made.rpcs, len(made.gcps[0])) == (
            given.transform,
            given.rpcs,
            len(given.gcps[0]),
        )


def test_bent_control_points_are_followed(tmp_path):
    dates = [
        save_raster(tmp_path / f"{left}.tif", image, **by_points(left, 0.01))
        for left, image in ((0, BEFORE), (8, EAST))
    ]
    raw = FilePair(scene="", labeled=False, before=dates[0], after=dates[1]).read()
    assert np.abs(raw.after.astype(int) - AFTER)[2:-2, 9:].max() <= 1


def save_oriented(path, upright, orientation):
    exif = PIL.Image.Exif()
    exif[0x0112] = {6: 8, 8: 6}.get(orientation, orientation)  # Its inverse.
    PIL.Image.fromarray(upright).save(path, exif=exif, lossless=True)
    stored = np.asarray(PIL.ImageOps.exif_transpose(PIL.Image.open(path)))
    exif[0x0112] = orientation
    PIL.Image.fromarray(stored).save(path, exif=exif, lossless=True)
    return stored


@pytest.mark.parametrize("orientation", range(2, 9))
def test_exif_orientation(tmp_path, orientation):
    save_oriented(after := tmp_path / ("after.png" if orientation % 2 else "after.webp"), AFTER, orientation)
    assert_undisturbed(BEFORE, after)


def test_a_mask_in_the_stored_orientation(tmp_path):
    for name, image in {"before": BEFORE, "after": AFTER}.items():
        save_oriented(tmp_path / f"{name}.png", image, 6)
    save_image(tmp_path / "label.png", save_oriented(tmp_path / ".scratch.png", MASK, 6))
    raw = FilePair(
        scene="", labeled=True, **{role: tmp_path / f"{role}.png" for role in ("before", "after", "label")}
    ).read()
    np.testing.assert_array_equal(raw.mask.values[..., 0], MASK)
    assert "fits only the stored orientation" in verdict(tmp_path)[2]


@pytest.mark.parametrize("moved", ["warped", "turned"])
def test_a_palette_mask_keeps_its_class_numbers_when_it_is_moved(tmp_path, moved):
    numbers = (MASK > 0).astype(np.uint8) * 2
    if moved == "warped":
        date, stored = save_raster(tmp_path / "date.tif", BEFORE), np.pad(numbers, ((0, 0), (4, 0)))
        a, b, x, d, e, y = at(-3.5, 0.5)[:6]
        (tmp_path / "label.pgw").write_text("\n".join(map(str, (a, d, b, e, x, y))))
    else:
        save_oriented(date := tmp_path / "date.png", BEFORE, 6)
        stored = save_oriented(tmp_path / ".scratch.png", numbers, 6)
    picture = PIL.Image.fromarray(stored)
    picture.putpalette([0, 0, 0, 128, 0, 0, 0, 128, 0])
    picture.save(label := tmp_path / "label.png")
    options = LabelOptions(classes=parse_classes("built:1,razed:2"))
    raw = FilePair(scene="", labeled=True, before=date, after=date, label=label, label_options=options).read()
    np.testing.assert_array_equal(raw.mask.values, numbers[..., None])


def test_a_palette_is_expanded_before_warping(tmp_path):
    picture, off = PIL.Image.fromarray(AFTER).quantize(256), {"transform": at(0.25, 0.5)}
    with rasterio.open(save_raster(tmp_path / "palette.tif", np.asarray(picture), **off), "r+") as file:
        file.write_colormap(
            1, dict(enumerate(map(tuple, np.reshape(picture.getpalette(), (-1, 3)).tolist())))
        )
    save_raster(tmp_path / "rgb.tif", np.asarray(picture.convert("RGB")), **off)
    before = save_raster(tmp_path / "before.tif", BEFORE)
    ours, gdals = (
        FilePair(scene="", labeled=False, before=before, after=tmp_path / name).read().after
        for name in ("palette.tif", "rgb.tif")
    )
    assert np.abs(ours.astype(int) - gdals)[1:, 1:].max() <= 1


def mosaic(folder, date, image, name="sheets/{}{}.tif", band='dataType="Byte"', extra=""):
    for left in (0, 24):
        save_raster(folder / f"sheets/{date}{left}.tif", image[:, left : left + 24], transform=at(left))
    source = (
        '<SimpleSource><SourceFilename relativeToVRT="1">{}</SourceFilename><SourceBand>{}</SourceBand>'
        '<SrcRect xOff="0" yOff="0" xSize="24" ySize="40"/>'
        '<DstRect xOff="{}" yOff="0" xSize="24" ySize="40"/></SimpleSource>'
    )
    bands = "".join(
        f'<VRTRasterBand {band} band="{number}">{extra}'
        + "".join(source.format(name.format(date, left), number, left) for left in (0, 24))
        + "</VRTRasterBand>"
        for number in (1, 2, 3)
    )
    place = f"<SRS>{UTM['crs']}</SRS><GeoTransform>{','.join(map(str, at().to_gdal()))}</GeoTransform>"
    (path := folder / f"{date}.vrt").write_text(
        f'<VRTDataset rasterXSize="48" rasterYSize="40">{place}{bands}</VRTDataset>'
    )
    return path


def test_a_mosaic(tmp_path):
    assert_undisturbed(mosaic(tmp_path, "before", BEFORE), mosaic(tmp_path, "after", AFTER))
    changed, _, said = verdict(with_label(tmp_path))
    assert (changed, "sheets" in said) == (CHANGED, False)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"name": "/vsicurl/http://127.0.0.1:9/{}{}.tif"}, "no plain local file"),
        ({"name": "WMS:http://127.0.0.1:9/{}{}"}, "no plain local file"),
        ({"name": "after.vrt"}, "within itself"),
        ({"name": "service.tif"}, "service.tif is damaged or not an image"),
        ({"band": 'dataType="Byte" SUBCLASS="VRTDerivedRasterBand"'}, "more than a mosaic"),
        ({"extra": "<pixelfunctiontype>sum</pixelfunctiontype>"}, "more than a mosaic"),
    ],
)
def test_a_vrt_that_is_more_than_a_local_mosaic_is_refused(tmp_path, options, cause):
    (tmp_path / "service.tif").write_text(
        "<GDAL_WMS><Service><ServerUrl>http://127.0.0.1:9</ServerUrl></Service></GDAL_WMS>"
    )
    with pytest.raises(UserError, match=cause):
        detector().probability(BEFORE, mosaic(tmp_path, "after", AFTER, **options))


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1)])
def test_numpys_files(tmp_path, axes):
    for name, array in {
        "before": BEFORE.transpose(axes),
        "after": AFTER.transpose(axes),
        "label": MASK > 0,
    }.items():
        np.save(tmp_path / f"{name}.npy", array)
    assert_undisturbed(tmp_path / "before.npy", tmp_path / "after.npy")
    assert verdict(tmp_path)[0] == CHANGED


@pytest.mark.parametrize("local", ["before", "after"])
def test_a_crs_that_cannot_be_transformed(tmp_path, local):
    for name in ("before", "after"):
        save_raster(
            tmp_path / f"{name}.tif",
            BEFORE,
            **{"crs": 'LOCAL_CS["Site",UNIT["metre",1]]'} if name == local else {},
        )
    said = verdict(with_label(tmp_path))[2]
    assert "cannot be transformed" in said
    assert f'{local}.tif (LOCAL_CS["Site")' in said


def test_another_pixel_size_is_resampled(tmp_path, capsys):
    model = detector(metadata=Metadata(3, "uint8", pixel_size=10.0))
    fine = [
        save_raster(tmp_path / f"{number}.tif", date.repeat(2, 0).repeat(2, 1), transform=at(size=0.5))
        for number, date in enumerate((BEFORE, AFTER))
    ]
    assert model.probability(*fine, resample=False).shape == (80, 96)
    assert "pixels are 5 m wide, and this model was trained on 10 m" in capsys.readouterr().err
    resampled = model.probability(*fine, resample=True)
    assert np.corrcoef(resampled.ravel(), model.probability(BEFORE, AFTER).ravel())[0, 1] > 0.9
    enlarged = cv2.resize(resampled, (96, 80), interpolation=cv2.INTER_LINEAR)
    np.testing.assert_allclose(model.probability(*fine), enlarged, atol=1e-5)
    model.write(
        *fine, tmp_path / "map.tif", preview=tmp_path / "map.png", bbox=ground_box(5, 4, 30, 20).bounds
    )
    with rasterio.open(tmp_path / "map.tif") as file:
        assert (file.shape, file.transform) == ((32, 50), at(5, 4, 0.5))
    assert "Warning" not in capsys.readouterr().err
    with pytest.raises(UserError, match="does not record its pixel size"):
        detector().probability(*fine, resample=True)

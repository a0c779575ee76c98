import json
import os
import re
import resource
import shutil
import subprocess
import sys
import threading

import cv2
import numpy as np
import PIL.Image
import pyogrio.raw
import pytest
import rasterio
import rasterio.warp
import shapely

import cdjax
from cdjax.imagery.options import ReadOptions
from cdjax.imagery.writers.seals import sealing
from cdjax.inference.scenes.jobs import plan_jobs
from cdjax.inference.scenes.scene import Scene
from cdjax.main import main
from tests.inference.support import brightening_model
from tests.support import REPOSITORY, TINY_CONFIG, UTM, draw_pair, listing, save_image, save_raster

# One spans the border of two strips and of many tiles.
BOXES = [np.s_[200:300, 20:120], np.s_[40:60, 140:170], np.s_[500:506, 50:56]]


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A model, and two dates in which three boxes grow brighter."""
    brightening_model().save(tmp_path / "model")
    before = np.full((540, 200, 3), 50, np.uint8)
    after = before.copy()
    for box in BOXES:
        after[box] += 120
    after[:10] = 0
    save_raster(tmp_path / "before.tif", before)
    save_raster(tmp_path / "after.tif", after, nodata=0)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def predict(*flags, inputs=("before.tif", "after.tif")):
    return main(["predict", "model", *inputs, *flags])


def polygons(path):
    metadata, _, shapes, columns = pyogrio.raw.read(path)
    fields = dict(zip(metadata["fields"], columns, strict=True))
    order = np.argsort(fields["pixels"])
    return (
        metadata["crs"],
        shapely.from_wkb(shapes)[order],
        {name: its[order] for name, its in fields.items()},
    )


def test_every_output_of_a_georeferenced_pair(site, capsys):
    assert predict("--out=map.tif", "--probability=p.tif", "--polygons=map.gpkg", "--preview=map.png") == 0
    expected = np.zeros((540, 200), np.uint8)
    for box in BOXES:
        expected[box] = 1
    expected[:10] = 255
    with rasterio.open("map.tif") as mask, rasterio.open("p.tif") as probability:
        np.testing.assert_array_equal(mask.read(1), expected)
        values = probability.read(1)
        np.testing.assert_array_equal(values, cdjax.load("model").probability("before.tif", "after.tif"))
        for file in (mask, probability):
            assert (file.crs, file.transform) == (UTM["crs"], UTM["transform"])
            assert (file.block_shapes, file.overviews(1), file.compression.name) == (
                [(256, 256)],
                [2, 4],
                "deflate",
            )
        assert (mask.nodata, mask.colormap(1)[1], probability.dtypes) == (
            255,
            (255, 60, 60, 255),
            ("float32",),
        )
        assert np.isnan(probability.nodata)

    crs, shapes, fields = polygons("map.gpkg")
    assert crs == UTM["crs"]
    assert fields["area_m2"].tolist() == shapely.area(shapes).tolist() == [3600, 60_000, 1_000_000]
    assert shapes[2].equals(shapely.box(500_200, 4_597_000, 501_200, 4_598_000))
    assert fields["confidence"] == pytest.approx([values[box].mean() for box in reversed(BOXES)])
    assert capsys.readouterr().out == "Changed: 1,063,600 square metres (10,636 pixels) in 3 objects.\n"
    preview = np.asarray(PIL.Image.open("map.png"))
    assert preview[250, [70, 278, 486]].tolist() == [[50] * 3, [170] * 3, [255, 60, 60]]


def test_a_minimum_area_holds_for_the_mask_the_polygons_and_the_count(site, capsys):
    assert predict("--out=map.tif", "--polygons=map.geojson", "--min-area=3601") == 0
    with rasterio.open("map.tif") as mask:
        assert (mask.read(1) == 1).sum() == 10_600
    assert "in 2 objects" in capsys.readouterr().out
    assert cdjax.load("model").predict("before.tif", "after.tif", min_area=3601).sum() == 10_600

    assert "crs" not in json.loads((site / "map.geojson").read_text())
    _, shapes, fields = polygons("map.geojson")
    assert fields["area_m2"].tolist() == [60_000, 1_000_000]
    assert all(shape.exterior.is_ccw for shape in shapes)
    bounds = rasterio.warp.transform_bounds(UTM["crs"], "EPSG:4326", 500_200, 4_597_000, 501_200, 4_598_000)
    assert shapes[1].bounds == pytest.approx(bounds, abs=1e-7)


@pytest.mark.parametrize("name", ["none.gpkg", "none.geojson"])
def test_no_change_gives_an_empty_layer(site, capsys, name):
    assert predict("--out=map.tif", f"--polygons={name}", "--threshold=1") == 0
    assert pyogrio.read_info(name)["features"] == 0
    assert "in 0 objects" in capsys.readouterr().out


def test_a_later_date_in_another_crs_lands_on_the_earlier_grid(site, capsys):
    with rasterio.open("after.tif") as file:
        pixels, transform = rasterio.warp.reproject(
            rasterio.band(file, (1, 2, 3)), dst_crs="EPSG:4326", dst_resolution=4e-5
        )
    save_raster(site / "after.tif", pixels.transpose(1, 2, 0), crs="EPSG:4326", transform=transform, nodata=0)
    assert predict("--out=map.tif", "--polygons=map.gpkg", "--bbox=500000,4596000,502000,4599000") == 0
    assert "warped onto" in capsys.readouterr().err
    with rasterio.open("map.tif") as mask:
        assert (mask.crs, mask.bounds) == (UTM["crs"], (500_000, 4_596_000, 502_000, 4_599_000))
    (shape,) = polygons("map.gpkg")[1]
    assert shape.bounds == pytest.approx((500_200, 4_597_000, 501_200, 4_598_000), abs=10)


def write_folders(root):
    for index, name in enumerate(["one", "two", "deep/three"], 1):
        before = np.full((20 * index, 40, 3), 50, np.uint8)
        save_image(root / "A" / f"{name}.png", before)
        before[4 : 4 + 6 * index, 10:20] += 120
        save_image(root / "B" / f"{name}.bmp", before)


def test_two_folders_are_paired_by_name(site, capsys):
    write_folders(site)
    save_image(site / "A" / "alone.png", np.zeros((9, 9, 3), np.uint8))
    assert predict("--out=maps", "--polygons=maps", "--preview=looks", inputs=("A", "B")) == 0
    for index, name in enumerate(["one", "two", "deep/three"], 1):
        mask = np.asarray(PIL.Image.open(f"maps/{name}.png"))
        assert (mask.shape, mask.sum()) == ((20 * index, 40), 255 * 60 * index)
        assert polygons(f"maps/{name}.gpkg")[1][0].bounds == (10, 4, 20, 4 + 6 * index)
        assert (site / "looks" / f"{name}.jpg").exists()
    output, errors = capsys.readouterr()
    assert output == "Changed: 360 pixels in 3 objects in 3 pairs.\n"
    assert "alone.png" in errors


@pytest.mark.long
def test_all_devices_give_the_map_of_one(site):
    write_folders(site)
    program = (
        "import cdjax, tests.tiny as t; t.register(); print(cdjax.load('model').write('A', 'B', 'maps')[:3])"
    )
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4", "PYTHONPATH": str(REPOSITORY)}
    assert (
        subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
        == "(3, 3, 360)\n"
    )


def in_blocks(site, **profile):
    """Other dates, which differ everywhere and are stored in small blocks. `profile` is the later one's."""
    (before, after, *_), blocks = draw_pair(0, 100, 400), {"tiled": True, "blockxsize": 16, "blockysize": 16}
    save_raster(site / "before.tif", before, **blocks)
    save_raster(site / "after.tif", after, **blocks | profile)


@pytest.mark.parametrize(
    ("profile", "flags"),
    [
        ({"compress": "deflate", "nodata": 100}, ["--overlap=0"]),
        ({"transform": UTM["transform"] @ rasterio.Affine.translation(3.5, 0.5)}, []),
        ({"compress": "deflate", "tiled": False}, []),
    ],
)
def test_several_decoders_give_the_map_of_one(site, monkeypatch, profile, flags):
    in_blocks(site, **profile)
    for name, cores in (("one", 1), ("many", 3)):
        monkeypatch.setattr("cdjax.inference.sources.usable_cores", lambda cores=cores: cores)
        assert predict(f"--out={name}.tif", f"--probability=p_{name}.tif", *flags) == 0
    with rasterio.open("p_one.tif") as one, rasterio.open("p_many.tif") as many:
        assert np.nanstd(one.read()) > 0.01
        np.testing.assert_array_equal(one.read(), many.read())


def test_damage_that_one_of_several_decoders_meets_stops_them_all(site, monkeypatch):
    in_blocks(site, compress="deflate")
    os.truncate("after.tif", (site / "after.tif").stat().st_size - 100)
    monkeypatch.setattr("cdjax.inference.sources.usable_cores", lambda: 3)
    monkeypatch.setattr("cdjax.imagery.reconciling.alignment.clear_shift", lambda *_: None)
    model, files, threads = cdjax.load("model"), listing(site), set(threading.enumerate())
    monkeypatch.setattr(Scene, "samples", lambda _: [])
    with pytest.raises(cdjax.UserError, match="damaged"):
        model.write("before.tif", "after.tif", "map.tif")
    assert listing(site) == files
    assert set(threading.enumerate()) <= threads


def spoil(site, fault):
    """Returns the inputs."""
    flat = np.full((540, 200, 3), 50, np.uint8)
    match fault:
        case "apart":
            save_raster(
                site / "after.tif", flat, transform=rasterio.Affine(10, 0, 600_000, 0, -10, 4_600_000)
            )
        case "bands":
            save_raster(site / "after.tif", np.dstack([flat, flat]))
        case "range":
            save_raster(site / "after.tif", flat * np.uint16(200))
        case "truncated":
            (site / "after.tif").write_bytes((site / "after.tif").read_bytes()[:-2000])
        case "newer":
            (site / "model" / "model.json").write_text('{"format_version": 99}')
        case "link":
            (site / "link.tif").symlink_to("before.tif")
        case "labels":
            shapes = shapely.to_wkb([shapely.box(0, 0, 1, 1)])
            pyogrio.raw.write("mine.gpkg", shapes, [], [], geometry_type="Polygon", crs=UTM["crs"])
        case "folders" | "plain" | "one truncated":
            write_folders(site)
            if fault == "one truncated":
                (site / "B/two.bmp").write_bytes((site / "B/two.bmp").read_bytes()[:-500])
            return ("A/one.png", "B/one.bmp") if fault == "plain" else ("A", "B")
        case "missing":
            return "before.tif", "later.tif"
    return "before.tif", "after.tif"


@pytest.mark.parametrize(
    ("fault", "flags", "message"),
    [
        ("apart", "", "do not overlap"),
        ("bands", "", "takes 3 bands, and the image has 6.*--bands=1,2,3"),
        ("range", "", "--scale="),
        ("truncated", "--polygons=p.gpkg --probability=p.tif", r"after\.tif is damaged"),
        ("missing", "", r"no image later\.tif"),
        ("newer", "", "Upgrade"),
        ("", "--out=nowhere/map.tif", "no folder nowhere"),
        ("", "--probability=after.tif", "overwrite the input"),
        ("link", "--out=link.tif", "overwrite the input"),
        ("", "--probability=map.tif", "Two outputs"),
        ("", "--out=map.jpg", r"End it in one of \.tif"),
        ("", "--threshold=50", "from 0 to 1"),
        ("", "--overlap=17", "0 to 16"),
        ("", "--tile-size=0", "tile size"),
        ("", "--min-area=-1", "0 or more"),
        ("", "--bbox=1,2,3", "XMIN"),
        ("", "--scale=0", "above 0"),
        ("labels", "--polygons=mine.gpkg", "would be lost"),
        ("plain", "--polygons=p.geojson", "not georeferenced"),
        ("folders", "--out=A", "overwrite the input"),
        ("folders", "--out=B/maps", "within it"),
        ("folders", "--out=new.tif", "name a folder"),
        ("one truncated", "--out=maps", r"two\.bmp is damaged"),
    ],
)
def test_bad_input_gets_a_line_and_changes_no_file(site, capsys, fault, flags, message):
    inputs = spoil(site, fault)
    with sealing() as stage:
        stage(site / "map.tif").write_text("an earlier map")
    files = listing(site)
    assert predict("--out=map.tif", *flags.split(), inputs=inputs) == 1
    assert re.search(f"cdjax: .*{message}", capsys.readouterr().err)
    assert listing(site) == files


def test_damage_that_shows_only_midway_leaves_nothing(site, monkeypatch):
    spoil(site, "truncated")
    monkeypatch.setattr("cdjax.inference.scenes.scene._SAMPLES", 0)
    files = listing(site)
    with pytest.raises(cdjax.UserError, match="damaged"):
        cdjax.load("model").write("before.tif", "after.tif", "map.tif", polygons="map.gpkg")
    assert listing(site) == files


@pytest.mark.parametrize(
    "name", ["out.tif", "out.png", "probability.tif", "polygons.gpkg", "polygons.geojson"]
)
def test_a_disk_that_fills_at_any_point_leaves_nothing(site, name):
    save_raster(site / "after.tif", np.random.default_rng(0).integers(1, 120, (540, 200, 3), np.uint8))
    detector, outputs = cdjax.load("model"), {"out": "out.png", name.partition(".")[0]: name}
    files = listing(site)
    detector.write("before.tif", "after.tif", **outputs, threshold=0.2)
    size = (site / name).stat().st_size
    for output in set(outputs.values()):
        (site / output).unlink()

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (0, size // 3, size * 9 // 10, size - 10):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(cdjax.UserError, match=r"Cannot write .*free space"):
                detector.write("before.tif", "after.tif", **outputs, threshold=0.2)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert listing(site) == files


@pytest.mark.long
def test_the_examples_in_the_manual_run(site, scenes, monkeypatch):
    for name in ("my-pairs", "other-pairs", "my-data"):
        shutil.copytree(scenes, site / name)
    dataset = [
        {"image": np.stack([before, after]).transpose(0, 3, 1, 2), "mask": mask[None] > 0}
        for before, after, mask in map(draw_pair, range(12))
    ]
    examples = re.findall(r"```python\n(.*?)```", (REPOSITORY / "docs" / "api.md").read_text(), re.DOTALL)
    names = {"__name__": "__main__", "dataset": dataset}
    exec("\n".join(examples).replace('"quick"', repr(str(TINY_CONFIG))), names)
    assert names["changed"].shape == (540, 200)
    assert names["summary"].objects == pyogrio.read_info("change.gpkg")["features"]
    assert (site / "runs/arrays/model").is_dir()
    assert len(names["session"]) == 1


@pytest.mark.parametrize("folder", ["OUT", "mask", "maps"])
def test_ground_truth_in_the_output_folder_is_kept_whatever_its_name(site, capsys, folder):
    for name, image in zip(("A", "B", folder), draw_pair(0), strict=True):
        save_image(site / name / "0.png", image)
    files = listing(site)
    assert predict(f"--out={folder}", inputs="AB") == 1
    assert "--overwrite" in capsys.readouterr().err and listing(site) == files
    assert (
        predict(f"--out={folder}", "--overwrite", inputs="AB") == predict(f"--out={folder}", inputs="AB") == 0
    )


@pytest.mark.parametrize("flags", ["--out=after.tif", "--out=m.tif --polygons=x.gpkg --aoi=x.gpkg:change"])
def test_overwrite_spares_an_input(site, capsys, flags):
    assert predict("--out=m.tif", "--polygons=x.gpkg") == 0
    files = listing(site)
    assert predict(*flags.split(), "--overwrite") == 1
    assert "overwrite the input" in capsys.readouterr().err and listing(site) == files


def test_every_pair_of_a_folder_is_looked_at_for_a_shift(site):
    ground = cv2.GaussianBlur(np.random.default_rng(0).integers(0, 256, (256, 270, 3), np.uint8), (0, 0), 1.5)
    for number in range(16):
        left = 14 if number == 1 else 0
        save_image(site / f"A/{number:02}.png", ground[:, :256])
        save_image(site / f"B/{number:02}.png", ground[:, left : left + 256])
    jobs = plan_jobs(site / "A", site / "B", {"out": site / "maps"})
    assert [job.name for job in jobs if job.open(None, ReadOptions())[0].notes] == ["01"]


def test_options_may_be_numpys(site):
    detector = cdjax.load("model")
    options = {"bands": [1, 2, 3], "bbox": [500_000, 4_597_000, 501_500, 4_600_000], "tile_size": 64}
    options |= {"overlap": 8, "threshold": 0.5, "min_area": 100, "nodata": 0, "flips": False, "align": False}
    expected = detector.predict("before.tif", "after.tif", **options)
    arrays = {name: np.array(value)[()] for name, value in options.items()}
    assert expected.any() and np.array_equal(detector.predict("before.tif", "after.tif", **arrays), expected)
    for name, value in (("bands", "1,2,3"), ("bands", np.array([1.5])), ("bands", 3), ("tile_size", 64.5)):
        with pytest.raises(cdjax.UserError, match=f"{name} is"):
            detector.predict("before.tif", "after.tif", **{name: value})

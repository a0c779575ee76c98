"""`cdjax fetch` against stac-fastapi-static on loopback. Items have the fields of Earth Search's."""

import csv
import datetime
import os
import socket
import subprocess
import sys
import types

import numpy as np
import pystac
import pytest
import rasterio
import rasterio.warp
import requests
import shapely

from cdjax.main import main
from tests.support import checked, counts, listing, save_raster, save_shapes

pytestmark = pytest.mark.long

COLORS, COLLECTION = ("blue", "green", "red", "nir", "swir16", "swir22"), "sentinel-2-c1-l2a"
WEST, NORTH, SIDE = 747_000, 4_600_000, 200
"""The ground lies across 18 degrees east, where UTM zone 33 meets 34."""
GROUND = rasterio.Affine(10, 0, WEST, 0, -10, NORTH) @ rasterio.Affine.translation(300, 0)
PLACE = shapely.box(*GROUND @ (40, 140), *GROUND @ (160, 60))
CLOUDY = [f"2018-07-{day}" for day in range(10, 22)]
BUILT = {2019: np.s_[70:90, 50:80], 2021: np.s_[100:130, 110:150]}


def ground(year):
    rows, columns = np.mgrid[:SIDE, :SIDE]
    image = np.stack([2000 + 300 * np.sin(rows / 9 + band) * np.cos(columns / 7) for band in range(6)], -1)
    for since, place in BUILT.items():
        image[place] += 1500 * (year >= since)
    return (image + np.random.default_rng(year).normal(0, 10, image.shape)).astype(np.uint16)


def item(folder, url, day, cloud=np.s_[:0], columns=np.s_[:], crs="EPSG:32633"):
    name, image, scl = f"S2B_{crs[-2:]}_{day}", ground(int(day[:4])), np.full((SIDE, SIDE), 4, np.uint8)
    image[cloud], scl[cloud] = 9000, 9
    bounds = rasterio.transform.array_bounds(SIDE, SIDE, GROUND)
    box, assets = rasterio.warp.transform_bounds("EPSG:32633", "EPSG:4326", *bounds), {}
    west, _, _, north = rasterio.warp.transform_bounds("EPSG:32633", crs, *bounds)
    for key, values in {**dict(zip(COLORS, image.transpose(2, 0, 1), strict=True)), "scl": scl}.items():
        size, part = 20 if key == "scl" else 10, np.zeros_like(values)
        part[:, columns] = values[:, columns]
        place = {"crs": crs, "transform": rasterio.Affine(size, 0, west, 0, -size, north)}
        onto = {f"dst_{field}": its for field, its in place.items()}
        moved = rasterio.warp.reproject(
            part, np.zeros((2200 // size,) * 2, part.dtype), GROUND, src_crs="EPSG:32633", **onto
        )[0]
        save_raster(folder / name / f"{key}.tif", moved, nodata=0, tiled=True, **place)
        units = {"nodata": 0} | ({} if key == "scl" else {"scale": 0.0001, "offset": -0.1})
        assets[key] = pystac.Asset(f"{url}/{name}/{key}.tif", extra_fields={"raster:bands": [units]})
    time = datetime.datetime.fromisoformat(f"{day}T10:00:00Z")
    return pystac.Item(name, shapely.box(*box).__geo_interface__, list(box), time, {}, assets=assets)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("catalogue")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        items = [item(folder, url, day, cloud=np.s_[90:]) for day in CLOUDY]
        items += [
            item(folder, url, "2019-01-05"),
            item(folder, url, "2019-07-25", cloud=np.s_[60:64]),
            item(folder, url, "2020-07-30", columns=np.s_[:110]),
            item(folder, url, "2020-07-30", columns=np.s_[90:], crs="EPSG:32634"),
            item(folder, url, "2021-08-02"),
            item(folder, url, "2022-08-02", cloud=np.s_[:]),
            closed := item(folder, url, "2023-08-02"),
        ]
        closed.assets["red"].href = url.replace("http", "ftp") + "/red.tif"
        catalogue = pystac.Catalog("root", "Synthetic scenes")
        catalogue.add_child(
            collection := pystac.Collection(COLLECTION, "L2A", pystac.Extent.from_items(items))
        )
        collection.add_items(items)
        catalogue.normalize_and_save(str(folder), pystac.CatalogType.SELF_CONTAINED)
        command = [
            sys.executable,
            "-m",
            "uvicorn",
            "stac_fastapi.static.app:app",
            f"--fd={listener.fileno()}",
        ]
        settings = os.environ | {"CATALOG_HREF": (folder / "catalog.json").as_uri()}
        process = subprocess.Popen(
            [*command, "--log-level=error"], env=settings, pass_fds=[listener.fileno()]
        )
    try:
        requests.get(url, timeout=120).raise_for_status()
        yield types.SimpleNamespace(url=url, folder=folder)
    finally:
        process.kill()
        process.wait()


@pytest.fixture
def fetch(server, tmp_path, capsys):
    def run(dates, *flags, place=PLACE, catalog=server.url):
        """Returns the status and the last line said."""
        aoi = save_shapes(tmp_path / "town.gpkg", [place], "EPSG:4326")
        flags = f"--aoi={aoi}", f"--dates={dates}", f"--catalog={catalog}", *flags
        return main(["fetch", str(tmp_path / "site"), *flags]), capsys.readouterr().err.strip().split("\n")[
            -1
        ]

    return run


def days_in(folder):
    return sorted(path.name.removesuffix(".tif") for path in folder.iterdir())


def test_a_place_and_years_become_hectares_by_year(fetch, server, tmp_path):
    page = requests.get(f"{server.url}/search?datetime=2018-01-01T00:00:00Z/2018-12-31T00:00:00Z").json()
    on_a_later_page = max(set(CLOUDY) - {each["id"][-10:] for each in page["features"]})
    item(server.folder, server.url, on_a_later_page, cloud=np.s_[:50])  # Its cloud now misses the place.
    status, line = fetch("2018/2022", "--every=year")
    assert (status, "no clear scene" in line, "2022-01-01/2022-12-31" in line) == (0, True, True)
    site = tmp_path / "site"
    assert days_in(site) == [on_a_later_page, "2019-07-25", "2020-07-30", "2021-08-02"]
    with rasterio.open(site / "2020-07-30.tif") as file:  # It joins two UTM zones.
        assert (file.descriptions, file.scales[0], file.offsets[0]) == ((*COLORS, "scl"), 0.0001, -0.1)
        left, top = map(round, ~GROUND @ (file.bounds.left, file.bounds.top))
        truth = ground(2020)[top : top + file.height, left : left + file.width, 0]
        assert (file.read(7) == 4).all()
        assert np.percentile(np.abs(file.read(1) - truth.astype(int)), 99) < 50
    assert main(["when", str(site), f"--out={tmp_path / 'when.tif'}"]) == 0
    assert main(["area", str(tmp_path / "when.tif"), f"--out={tmp_path / 'years.csv'}"]) == 0
    rows = csv.DictReader((tmp_path / "years.csv").read_text(encoding="utf-8-sig").splitlines())
    hectares = {row["class"]: float(row["area_ha"]) for row in rows if row["class"].isdigit()}
    assert hectares == pytest.approx({"2019": 6, "2021": 12}, abs=0.01)


def test_two_months_make_a_pair_that_needs_no_flag(fetch, tmp_path):
    assert fetch("2019-07,2021-08")[0] == 0
    report = checked(tmp_path / "site")
    assert counts(report) == {"all": (1, 0, 0)}
    assert "SCL are nodata" in str(report)


def test_a_failing_read_leaves_whole_files_and_the_next_run_resumes(fetch, server, tmp_path):
    band = server.folder / "S2B_33_2021-08-02/nir.tif"
    whole = band.read_bytes()
    band.write_bytes(whole[: len(whole) // 2])
    try:
        status, line = fetch("2019,2021")
    finally:
        band.write_bytes(whole)
    assert (status, "nir.tif" in line, days_in(tmp_path / "site")) == (1, True, ["2019-07-25"])
    written = (tmp_path / "site/2019-07-25.tif").stat().st_mtime_ns
    assert fetch("2019,2021")[0] == 0
    assert days_in(tmp_path / "site") == ["2019-07-25", "2021-08-02"]
    assert (tmp_path / "site/2019-07-25.tif").stat().st_mtime_ns == written
    files = listing(tmp_path / "site")
    assert "of another place" in fetch("2020", place=PLACE.buffer(-100))[1]
    assert listing(tmp_path / "site") == files


def test_each_refusal_is_one_line_and_leaves_nothing(fetch, server, tmp_path):
    refusals = {
        "has no clear scene": fetch("2015"),
        "Check --collection": fetch("2019", "--collection=other"),
        "is not public": fetch("2023"),
        "the limit is 110": fetch("2019", place=PLACE.buffer(60_000)),
        "gave no scenes": fetch("2019", catalog=f"{server.url}/missing"),
        **{
            f"--dates has '{dates}'": fetch(dates) for dates in ("June", "2020/2019", "", "201906", "2019-13")
        },
    }
    assert {words: (status, words in line) for words, (status, line) in refusals.items()} == dict.fromkeys(
        refusals, (1, True)
    )
    assert not (tmp_path / "site").exists()

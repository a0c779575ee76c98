"""Samples that are merged, extended, edited in a GIS, and answered in the page."""

import concurrent.futures
import json
import shutil

import numpy as np
import pyogrio.raw
import pytest
import shapely

from cdjax.cli.page.server import make_app
from cdjax.cli.page.viewing import Checking, open_pairs
from cdjax.data.settings import SourceSettings
from cdjax.evaluation.areas.maps import ChangeMap
from cdjax.evaluation.areas.points import read_points, write_answer
from cdjax.imagery.readers.polygons import only_layer
from cdjax.main import main
from tests.evaluation.areas.support import answer, at
from tests.support import REPOSITORY, draw_pair, edit_geopackage, save_raster, save_shapes


def rewrite(path, rows=slice(None), names=("stratum", "reference"), **columns):
    """Saves it again as a GIS may: with those rows, those spellings, and more columns in front."""
    meta, _, shapes, cells = pyogrio.raw.read(path)
    path.unlink()
    fields = columns | {name: each[rows] for name, each in zip(names, cells, strict=True)}
    options = {"layer": "sample", "crs": meta["crs"], "geometry_type": "Point"}
    pyogrio.raw.write(path, shapes[rows], list(fields.values()), list(fields), **options)


def answers_in(path):
    meta, _, _, cells = pyogrio.raw.read(path)
    return cells[[name.lower() for name in meta["fields"]].index("reference")].tolist()


def test_a_repeated_point_counts_once(town, tmp_path, area):
    flags = town[0], f"--reference={(points := tmp_path / 'p.gpkg')}"
    area(town[0], "--sample=200", f"--out={points}")
    answer(points, town[1])
    once = area(*flags)
    rewrite(points, np.tile(np.arange(200), 2))
    edit_geopackage(points, "update sample set reference = null where fid <= 50 or fid > 350")
    twice = area(*flags)
    assert "200 rows" in twice.pop("warnings")[0] and twice | {"warnings": []} == once
    edit_geopackage(points, "update sample set reference = iif(reference = '3', '7', '3') where fid = 100")
    assert area(*flags)["points"] == {"used": 199, "blank": 1, "outside": 0}


def test_points_of_the_users_own_count_once_and_must_be_random(town, tmp_path, area):
    rows, columns = np.r_[[25] * 4, 50:58], np.r_[22, 24, 112, 114, 300:308]

    def measured(columns, rows):
        truth = town[1][rows.astype(int), columns.astype(int)]
        return area(
            town[0], f"--reference={save_shapes(tmp_path / 'p.gpkg', at(columns, rows), reference=truth)}"
        )

    assert measured(np.tile(columns, 2), np.tile(rows, 2))["changed"] == measured(columns, rows)["changed"]
    assert "crowd" in measured(np.r_[columns, 20:34] + 0.2, np.r_[rows, [18] * 14] + 0.2)


def test_skipped_points_widen_the_interval(town, tmp_path, area):
    flags = town[0], f"--reference={(points := tmp_path / 'p.gpkg')}"
    area(town[0], "--sample=300", f"--out={points}")
    answer(points, np.where(np.arange(400) < 100, 3, town[1]))
    edit_geopackage(points, "update sample set reference = null where reference = '3' and fid % 10 > 0")
    house = area(*flags)["classes"]["3"]
    assert house["area_m2"] < 590 * 100 * 100 / 2 < 590 * 100 * 100 < house["high_m2"]


def test_a_zone_with_few_points_has_an_interval(town, tmp_path, area, capsys):
    area(town[0], "--sample=200", f"--out={(points := tmp_path / 'p.gpkg')}")
    answer(points, town[1])
    zones = save_shapes(tmp_path / "z.gpkg", shapely.buffer(at([118, 900], [27, 27]), 150))
    flags = [str(town[0]), f"--reference={points}", f"--zones={zones}"]
    small, beyond = (zone["changed"] for zone in area(*flags)["zones"])
    assert small["low_m2"] < 19_600 < small["area_m2"] == small["mapped_m2"] <= small["high_m2"]
    assert (beyond["high_m2"], beyond["share"]) == (0, None)
    assert main(["area", *flags]) == 0 and "more points would halve it" in capsys.readouterr().out


@pytest.fixture(params=["gpkg", "geojson"])
def site(request, tmp_path, area):
    """The two dates, a map, and a sample of 80 points."""
    before, after, mask = draw_pair(0)
    paths = [
        save_raster(tmp_path / f"{name}.tif", each)
        for name, each in zip("abm", (before, after, mask // 255), strict=True)
    ]
    area(paths[2], "--sample=80", f"--out={(points := tmp_path / f'p.{request.param}')}")
    return *paths, points


def test_an_extended_sample_keeps_what_it_had(site, area):
    path, points = site[2:]
    rewrite(points, names=("Stratum", "Reference"), note=np.array(["süd"] * 80, object))
    layer = only_layer(str(points), "")
    for index in range(80):
        write_answer(layer, index, str(index % 2))
    before = area(path, f"--reference={points}")
    assert "Give 0 to 1,840" in area(path, "--sample=1841", f"--extend={points}")
    area(path, "--sample=1840", f"--extend={points}")
    assert len(np.unique(np.floor(read_points(layer, ChangeMap(path)).places), axis=0)) == 40 * 48
    assert answers_in(points) == ["0", "1"] * 40 + [None] * 1840
    assert pyogrio.raw.read(points)[3][0].tolist() == ["süd"] * 80 + [None] * 1840
    assert area(path, f"--reference={points}")["changed"] == before["changed"]


def test_only_an_untouched_output_is_replaced(site, tmp_path, area):
    path, points = site[2:]
    assert area(path, "--sample=90", f"--out={points}")["points"] == 90
    write_answer(only_layer(str(points), ""), 0, "1")
    assert "would be lost" in area(path, "--sample=80", f"--out={points}") and answers_in(points)[0] == "1"
    assert area(path, "--sample=80", f"--out={points}", "--overwrite")["points"] == 80
    for out in (tmp_path / "field.csv", tmp_path / "model.json"):
        out.write_text(mine := json.dumps({"format_version": 1}))
        assert "would be lost" in area(path, f"--out={out}") and out.read_text() == mine
        assert area(path, f"--out={out}", "--overwrite")["changed"] == area(path, f"--out={out}")["changed"]


class Page:
    def __init__(self, before, after, path, points):
        subject = Checking(open_pairs(before, after, SourceSettings("x")), path, str(points))
        self.client = make_app(subject, "t").test_client()

    def state(self):
        return self.client.get("/t/state").json

    def answer(self, answer, question=None):
        body = {"question": question or self.state()["question"], "answer": answer}
        return self.client.post("/t/answer", json=body).status_code

    def undo(self):
        assert self.client.post("/t/undo", json={}).status_code == 200


def test_undo_takes_back_only_this_pages_answers(site):
    layer = only_layer(str(site[3]), "")
    write_answer(layer, 59, "1")
    one, other = Page(*site), Page(*site)
    assert [one.answer("1"), other.answer("0"), one.answer("1")] == [200] * 3
    write_answer(layer, 2, "0")
    for _ in range(3):
        one.undo()
    assert {row: each for row, each in enumerate(answers_in(site[3])) if each} == {1: "0", 2: "0", 59: "1"}


def test_an_answer_is_never_saved_at_another_place(site, area):
    page = Page(*site)
    shown = page.state()["question"]
    area(site[2], "--sample=12", "--seed=1", f"--out={site[3]}")
    assert page.answer("1", shown) == 400 and not any(answers_in(site[3]))
    shown = page.state()["question"]
    assert page.answer("1", shown) == 200 and answers_in(site[3])[0] == "1"
    place = read_points(only_layer(str(site[3]), ""), ChangeMap(site[2])).places[0]
    assert place == pytest.approx([shown["column"] + 0.5, shown["row"] + 0.5], abs=0.01)


def test_the_page_follows_a_gis(site):
    page = Page(*site)
    shown = page.state()["question"]
    rewrite(site[3], np.r_[5:70, 0, 0], ("STRATUM", "Reference"))
    assert page.answer("1", shown) == 200 and page.state()["points"] == [1, 66]
    assert answers_in(site[3]) == [None] * 65 + ["1", None]
    site[3].unlink()
    assert page.client.get("/t/state").status_code == 400


def test_answers_given_at_once_are_all_saved(site):
    layer = only_layer(str(site[3]), "")
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda row: write_answer(layer, row, "1"), range(80)))
    assert answers_in(site[3]) == ["1"] * 80


@pytest.mark.parametrize("suffix", ["gpkg", "geojson"])
def test_a_stored_sample_can_be_extended(tmp_path, area, suffix):
    path = save_raster(tmp_path / "m.tif", draw_pair(0)[2] // 255)
    points = shutil.copy(REPOSITORY / f"tests/formats/points/v1/points.{suffix}", tmp_path)
    area(path, "--sample=10", f"--extend={points}")
    report = area(path, f"--reference={points}")
    assert report["changed"]["area_m2"] == pytest.approx(40 * 48 * 100)  # Every stored point says change.
    assert report["points"]["blank"] == 10
    assert {each.name for each in tmp_path.glob("[!.]*")} == {"m.tif", f"points.{suffix}"}


def test_unsure_is_not_saved_as_a_number(site):
    if site[3].suffix == ".gpkg":
        edit_geopackage(
            site[3], "alter table sample drop column reference", "alter table sample add reference integer"
        )
    status = Page(*site).answer("unsure")
    assert (status, str(answers_in(site[3])[0])) in [(400, "nan"), (200, "unsure")]

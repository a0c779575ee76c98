"""Each format bears a seal that leaves it readable, survives a copy, and breaks with an edit."""

import contextlib
import json
import shutil
import sqlite3
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import PIL.Image
import pyogrio.raw
import pytest
import rasterio
import shapely
from matplotlib.figure import Figure

from cdjax.imagery.labels.classes import parse_classes
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.provenance import is_own_map
from cdjax.imagery.writers.rasters import Strip, mask_writer, write_picture
from cdjax.imagery.writers.seals import require_output, require_replaceable, sealing
from cdjax.imagery.writers.vectors import write_layer
from cdjax.runtime.errors import UserError
from cdjax.runtime.files import write_json, write_utf8
from tests.support import REPOSITORY, UTM, edit_geopackage

STORED = REPOSITORY / "tests/formats/seals"
PIXELS = np.eye(16, dtype=np.uint8)
GRID = Grid(16, 16, rasterio.CRS.from_user_input(UTM["crs"]), UTM["transform"])


def write_mask(path):
    with mask_writer(path, GRID, parse_classes("built=1,razed=2")) as write:
        write(Strip(0, PIXELS))


def write_shapes(path):
    shapes = np.array([shapely.box(10, 40, 11, 41), shapely.box(12, 40, 13, 41)])
    write_layer(path, "change", shapes, {"pixels": np.array([5, 7])}, rasterio.CRS.from_epsg(4326))


def write_onnx(path):
    onnx = pytest.importorskip("onnx")
    onnx.save(onnx.helper.make_model(onnx.helper.make_graph([], "mine", [], [])), path)


def read_onnx(path):
    return pytest.importorskip("onnx").load(path).graph.name == "mine"


def read_picture(path):
    PIL.Image.open(path).verify()
    with rasterio.open(path) as file:
        return np.array_equal(file.read(1), np.asarray(PIL.Image.open(path)))


def read_shapes(path):
    return len(pyogrio.list_layers(path)) == 1 and pyogrio.raw.read(path)[3][0].tolist() == [5, 7]


def write_line(path):
    write_utf8(path, "a,b\n")


FORMATS = {
    "tif": (write_mask, read_picture),
    "png": (write_mask, read_picture),
    "PNG": (lambda path: write_picture(path, PIXELS, GRID), read_picture),
    "jpg": (lambda path: write_picture(path, 0 * PIXELS, GRID), read_picture),
    "gpkg": (write_shapes, read_shapes),
    "geojson": (write_shapes, read_shapes),
    "json": (
        lambda path: write_json(path, {"a": [1]}),
        lambda path: json.loads(path.read_text())["a"] == [1],
    ),
    "onnx": (write_onnx, read_onnx),
    "svg": (lambda path: Figure().savefig(path), lambda path: ElementTree.parse(path).getroot() is not None),
    "pdf": (lambda path: Figure().savefig(path), lambda path: b"%%EOF" in path.read_bytes()[-100:]),
    "html": (write_line, lambda path: path.read_text().startswith("a,b\n<!--")),
    "tex": (write_line, lambda path: path.read_text().startswith("a,b\n%")),
    "csv": (write_line, lambda path: path.read_text() == "a,b\n"),
    "txt": (write_line, lambda path: path.read_text() == "a,b\n"),
}


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CDJAX_CACHE", str(tmp_path / "cache"))


def sealed(folder, suffix):
    with sealing() as stage:
        FORMATS[suffix][0](stage(path := folder / f"x.{suffix}"))
    return path


def is_replaceable(path):
    with contextlib.suppress(UserError):
        require_replaceable(path)
        return True
    return False


@pytest.mark.parametrize("suffix", FORMATS)
def test_only_what_is_sealed_and_unchanged_is_replaceable(tmp_path, suffix):
    write, read = FORMATS[suffix]
    write(unsealed := tmp_path / f"mine.{suffix}")
    assert not is_replaceable(unsealed)
    path = sealed(tmp_path, suffix)
    files = set(tmp_path.iterdir())
    assert read(path) and set(tmp_path.iterdir()) == files
    if suffix not in ("csv", "txt"):
        shutil.rmtree(tmp_path / "cache", ignore_errors=True)
    assert is_replaceable(path) and is_replaceable(shutil.copy(path, tmp_path / f"copy.{suffix}"))
    if suffix != "gpkg":
        content = path.read_bytes()
        for place in np.random.default_rng(0).integers(len(content), size=20):
            path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
            assert not is_replaceable(path)


@pytest.mark.parametrize(
    "edit",
    [
        "delete from change where pixels = 7",
        "update change set pixels = 6 where pixels = 5",
        "alter table change add column checked text",
        "create table layer_styles (style)",
        "update gpkg_contents set description = 'Checked in the field'",
    ],
)
def test_an_edit_of_a_geopackage_breaks_its_seal(tmp_path, edit):
    edit_geopackage(path := sealed(tmp_path, "gpkg"), edit)
    assert not is_replaceable(path)


def test_a_geopackage_that_was_only_opened_is_replaceable(tmp_path):
    content = (path := sealed(tmp_path, "gpkg")).read_bytes()
    with contextlib.closing(sqlite3.connect(path)) as file:
        file.executescript("pragma journal_mode = wal; update gpkg_contents set last_change = '2030'; vacuum")
    assert path.read_bytes() != content and is_replaceable(path)


@pytest.mark.parametrize("suffix", ["tif", "png", "PNG", "jpg"])
def test_statistics_and_pyramids_are_no_edit_and_another_position_is(tmp_path, suffix):
    with rasterio.open(path := sealed(tmp_path, suffix)) as file:
        file.stats()
    Path(f"{path}.ovr").write_text("pyramids")
    said = (sidecar := Path(f"{path}.aux.xml")).read_text()
    assert "STATISTICS_MEAN" in said and is_replaceable(path)
    sidecar.write_text(
        said.replace("</PAMDataset>", "<GeoTransform>7,1,0,7,0,-1</GeoTransform></PAMDataset>")
    )
    assert not is_replaceable(path)


@pytest.mark.parametrize("name", ["x.tfw", "x.tif.msk", "x.tif.vat.dbf", "x.tif.aux.xml"])
def test_a_users_sidecar_is_kept(tmp_path, name):
    path = sealed(tmp_path, "tif")
    (tmp_path / name).write_text("mine")
    with pytest.raises(UserError, match=f"{name} would be lost"):
        require_output(path)


def test_an_input_is_kept_even_with_overwrite(tmp_path):
    (link := tmp_path / "link.tif").symlink_to(path := sealed(tmp_path, "tif"))
    with pytest.raises(UserError, match="overwrite the input"):
        require_output(path, [link], overwrite=True)


def test_an_edit_during_the_work_is_kept(tmp_path):
    path = sealed(tmp_path, "csv")
    with pytest.raises(UserError, match="would be lost"), sealing() as stage:
        write_line(stage(path))
        path.write_text("mine")
    assert path.read_text() == "mine"


def test_runs_that_overlap_each_finish_whole(tmp_path):
    path = tmp_path / "maps/x.json"
    with sealing() as first:
        write_json(first(path), {"run": 1})
        with sealing() as second:
            write_json(second(path), {"run": 2})
        assert json.loads(path.read_text())["run"] == 2
    assert json.loads(path.read_text())["run"] == 1 and list(path.parent.iterdir()) == [path]


def test_stored_seals_still_hold():
    stored = [path for path in (STORED / "v1").iterdir() if path.suffix != ".xml"]
    assert len(stored) == 9 and all(map(is_replaceable, stored))


@pytest.mark.parametrize("name", ["change.tif", "change.png", "change.geojson"])
def test_a_map_from_before_the_seals_is_a_prediction_and_takes_overwrite(name):
    assert is_own_map(STORED / "none" / name)
    with pytest.raises(UserError, match="overwrite"):
        require_replaceable(STORED / "none" / name)

import dataclasses
import json

import numpy as np
import pyogrio
import pyogrio.raw
import pytest
import rasterio.features
import shapely

import cdjax
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Window
from cdjax.labeling.suggestions.suggesting import cover
from cdjax.main import main
from cdjax.runtime.errors import UserError
from tests import support
from tests.inference.support import brightening_model
from tests.support import UTM, save_image, save_raster

SIDE = 64


def test_a_second_example_of_a_kind_is_worth_less():
    counts, free = np.array([[9.0, 0], [9, 0], [0, 4], [0, 0], [0, 4]]), np.ones(5, bool)
    # At first 3 sqrt(18) beats 2 sqrt(8) = 5.66. Then that beats (sqrt(18) - 3) sqrt(18) = 5.27.
    assert cover(counts, [], free, 3) == [0, 2, 1]
    assert cover(counts, [0], np.arange(5) > 0, 1) == [2]


def pair(seed, changes):
    before, after, mask = support.draw_pair(seed, SIDE, SIDE)
    return (before, after, mask) if changes else (before, before, 0 * mask)


@pytest.fixture
def folder(tmp_path):
    """Of 20 pairs, every fourth has change."""
    for number in range(20):
        for date, image in zip("AB", pair(number, number % 4 == 0), strict=False):
            save_image(tmp_path / "data" / date / f"{number}.png", image)
    return tmp_path / "data"


def label(folder, names):
    for name in names:
        save_image(folder / "label" / f"{name}.png", pair(int(name), int(name) % 4 == 0)[2])


def test_change_comes_first_and_training_honours_the_marks(folder, tmp_path):
    out = [f"--out={tmp_path / name}" for name in ("next.txt", "next.html")]
    assert main(["suggest", str(folder), "--count=5", *out]) == 0
    *chosen, val, test = names = (tmp_path / "next.txt").read_text().split()
    assert [int(name) % 4 for name in chosen] == [0, 0, 0]
    assert (tmp_path / "next.html").read_text().count("<img") == 10

    label(folder, names)
    splits = support.dataset(folder).splits
    assert [{pair.name for pair in pairs} for pairs in (splits.labeled, splits.val, splits.test)] == [
        set(chosen),
        {val},
        {test},
    ]
    for name in names:  # Whole labels need not be opened.
        (folder / "label" / f"{name}.png").write_bytes(b"hidden")
    rest = cdjax.suggest(folder, 15)
    assert {each.name for each in rest} == set(map(str, range(20))) - set(names)
    assert {each.split for each in rest} == {"train"}


def test_mistakes_overwrite_nothing(folder, tmp_path, shared_model):
    (drawing := tmp_path / "drawn.gpkg").write_bytes(b"someone's")
    for arguments, options, message in [
        ((21,), {}, "only 20 tiles are left"),
        ((2, drawing), {}, "would be lost"),
        ((2, tmp_path / "new.gpkg"), {}, "not georeferenced"),
        ((2, tmp_path / "new.csv"), {}, "End it in"),
        ((2,), {"model": shared_model, "overrides": {"data.bands": "1"}}, "This model takes 3 bands"),
    ]:
        with pytest.raises(UserError, match=message):
            cdjax.suggest(folder, *arguments, **options)
    label(folder, map(str, range(20)))
    with pytest.raises(UserError, match="nothing unlabelled"):
        cdjax.suggest(folder, 1)
    assert (drawing.read_bytes(), sorted(path.name for path in tmp_path.iterdir())) == (
        b"someone's",
        ["data", "drawn.gpkg"],
    )


@pytest.fixture
def shared_model():
    return support.REPOSITORY / "tests/formats/v1"


def draw(worksheet, truth, left_undone=0):
    """As in a GIS: draws the true change of each tile, and ticks it."""
    tiles = shapely.from_wkb(pyogrio.raw.read(worksheet, layer="tiles")[2])
    objects = [
        shapely.geometry.shape(each)
        for each, _ in rasterio.features.shapes(truth, truth > 0, transform=UTM["transform"])
    ]
    shapes = shapely.get_parts(shapely.intersection(shapely.union_all(tiles), objects))
    shapes = shapes[shapely.area(shapes) > 0]
    options = {"layer": "change", "crs": UTM["crs"], "geometry_type": "Polygon", "append": True}
    pyogrio.raw.write(worksheet, shapely.to_wkb(shapes), [], [], **options)
    support.edit_geopackage(worksheet, f"update tiles set done = 1 where rank > {left_undone}")


@pytest.mark.long
def test_two_rounds_on_one_pair_of_geotiffs(tmp_path, capsys):
    rows = [[pair([row, column], (row + column) % 5 > 0) for column in range(5)] for row in range(5)]
    before, after, truth = (
        np.concatenate([np.concatenate([each[part] for each in row], 1) for row in rows]) for part in range(3)
    )
    site = tmp_path / "site"
    save_raster(site / "before.tif", before), save_raster(site / "after.tif", after)

    first = cdjax.suggest(site, 10, site / "round1.gpkg", tile_size=SIDE)
    assert [each.split for each in first] == ["train"] * 6 + ["val"] * 2 + ["test"] * 2
    assert pyogrio.list_layers(site / "round1.gpkg").tolist() == [["tiles", "Polygon"], ["change", "Polygon"]]
    with pytest.raises(UserError, match="tick `done`"):
        support.dataset(site)
    draw(site / "round1.gpkg", truth, left_undone=1)
    keys = {"data__labeled_fraction": 1.0, "train__steps": 60, "train__checkpoint_every": 60}
    support.train(site, tmp_path / "first", **keys)
    assert "lie in no tile that is done" in capsys.readouterr().err
    splits = json.loads((tmp_path / "first/splits.json").read_text())
    for split, part in {"labeled": first[1:6], "val": first[6:8], "test": first[8:]}.items():
        assert sorted(splits[split]) == sorted(each.name for each in part)
    assert len(splits["unlabeled"]) == 25 - 9

    second = cdjax.suggest(site, 5, site / "round2.gpkg", model=tmp_path / "first")
    assert {each.split for each in second} == {"train"}
    assert not {each.name for each in second} & {each.name for each in first[1:]}
    draw(site / "round2.gpkg", truth)
    dataset = support.dataset(site)
    assert len(dataset.splits.labeled) == 10
    for tile in (*dataset.splits.labeled, *dataset.splits.val):
        np.testing.assert_array_equal(dataset.read(tile).label, truth[tile.window.slices] // 255)
    assert support.train(site, tmp_path / "second", **keys)["test"]["iou"] > 0.6


def test_inspected_ground_is_not_proposed_again(tmp_path):
    before, after, truth = support.draw_pair(0, 128, 128)
    inspected = np.zeros_like(truth)
    inspected[Window(0, 0, 10, 70).slices] = 1
    for name, array in {"before": before, "after": after, "label": truth, "inspected": inspected}.items():
        save_raster(tmp_path / f"{name}.tif", array)
    assert {each.name for each in cdjax.suggest(tmp_path, 2, tile_size=SIDE)} == {"scene@64,0", "scene@64,64"}


@pytest.mark.parametrize(("trained_on", "tile"), [(10.0, "scene@0,64"), (20.0, "scene@0,0")])
def test_a_model_sees_tiles_at_its_own_pixel_size(tmp_path, trained_on, tile):
    """The model is unsure of a brightening by 60, which the left tile has only as a mean of its pixels."""
    before = np.random.default_rng(0).integers(80, 83, (64, 128, 3), dtype=np.uint8)
    after = before + 40
    after[:, :64], after[::2, :64] = before[:, :64], before[::2, :64] + 120
    for name, image in {"before": before, "after": after}.items():
        save_raster(tmp_path / "site" / f"{name}.tif", image)
    model = brightening_model()
    bands = dataclasses.replace(model.predictor.bands, metadata=Metadata(3, "uint8", pixel_size=trained_on))
    dataclasses.replace(model, predictor=dataclasses.replace(model.predictor, bands=bands)).save(
        tmp_path / "m"
    )
    assert cdjax.suggest(tmp_path / "site", 1, model=tmp_path / "m", tile_size=64)[0].name == tile


def test_an_edited_list_is_replaced_only_on_request_and_a_round_in_the_folder_never(tmp_path, capsys):
    for name, image in zip(("before", "after"), support.draw_pair(0, 64, 256), strict=False):
        save_raster(tmp_path / "site" / f"{name}.tif", image)

    def suggest(out, *flags):
        return main(
            ["suggest", str(tmp_path / "site"), "--count=1", "--tile-size=64", f"--out={out}", *flags]
        )

    listed, sheet = tmp_path / "next.txt", tmp_path / "site/round.gpkg"
    assert suggest(listed) == suggest(listed) == 0
    listed.write_text("mine")
    assert (suggest(listed), listed.read_text()) == (1, "mine")
    assert suggest(listed, "--overwrite") == suggest(sheet) == 0
    assert suggest(sheet, "--overwrite") == 1
    assert "would overwrite the input" in capsys.readouterr().err

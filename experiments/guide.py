"""A site to practise the guide on, made of the demo's scenes, and a stand-in for the guide's user.

python -m experiments.guide site                      # writes the dates, and districts.gpkg beside it
python -m experiments.guide site --answer 200         # answers so many questions truly
python -m experiments.guide site --draw round1.gpkg   # draws the true change, and ticks every tile
python -m experiments.guide site --points points.gpkg # fills in the sample
"""

import argparse
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import rasterio.features
import shapely

import cdjax
from cdjax.data import synthetic
from cdjax.data.discovery import worksheets
from cdjax.evaluation.areas import points
from cdjax.imagery.readers import polygons

_SCENE, _ACROSS, _CHANGED_SHARE = 256, 10, 0.5
_CRS, _TRANSFORM = "EPSG:32633", rasterio.Affine(0.5, 0, 500_000, 0, -0.5, 5_000_000)


def mosaic() -> list[np.ndarray]:
    """Before, after and the true change. Half of the scenes only change their light."""

    def scene(row: int, column: int) -> tuple[np.ndarray, ...]:
        random = np.random.default_rng([row, column])
        before, after, label = synthetic.draw_pair(random, _SCENE)
        if random.random() < _CHANGED_SHARE:
            return before, after, label
        return before, (before * random.uniform(0.8, 1, 3)).astype(np.uint8), 0 * label

    rows = [[scene(row, column) for column in range(_ACROSS)] for row in range(_ACROSS)]
    return [np.vstack([np.hstack([each[part] for each in row]) for row in rows]) for part in range(3)]


def write_site(site: Path) -> None:
    site.mkdir(parents=True)
    for name, image in zip(("before", "after"), mosaic(), strict=False):
        with rasterio.open(
            site / f"{name}.tif", "w", "GTiff", *image.shape, _CRS, _TRANSFORM, "uint8", tiled=True
        ) as file:
            file.write(image.transpose(2, 0, 1))
    west, north, side = _TRANSFORM.c, _TRANSFORM.f, _TRANSFORM.a * _SCENE * _ACROSS
    halves = [
        shapely.box(west, north - side * (row + 1) / 2, west + side, north - side * row / 2) for row in (0, 1)
    ]
    names, options = np.array(["North", "South"], object), {"crs": _CRS, "geometry_type": "Polygon"}
    pyogrio.raw.write(site.parent / "districts.gpkg", shapely.to_wkb(halves), [names], ["name"], **options)


def answer(site: Path, count: int) -> None:
    session, truth = cdjax.questions(site), mosaic()[2]
    while len(session) < count and (question := session.next()):
        session.answer(question, bool(truth[question.row, question.column]))


def fill_in(path: Path) -> None:
    layer, truth = polygons.only_layer(str(path), "--points"), mosaic()[2]
    for index, place in enumerate(shapely.get_coordinates(polygons.read_features(layer)[0])):
        column, row = ~_TRANSFORM @ tuple(place)
        points.write_answer(layer, index, str(truth[int(row), int(column)]))


def draw(worksheet: Path) -> None:
    layer, _, tiles, columns = pyogrio.raw.read(worksheet, layer=worksheets.TILES)
    truth, names = mosaic()[2], layer["fields"].tolist()
    found = rasterio.features.shapes(truth, truth > 0, transform=_TRANSFORM)
    objects = np.array([shapely.geometry.shape(each) for each, _ in found])
    inside = objects[
        shapely.area(shapely.intersection(shapely.union_all(shapely.from_wkb(tiles)), objects)) > 0
    ]
    options = {"crs": _CRS, "geometry_type": "Polygon"}
    pyogrio.raw.write(
        worksheet, shapely.to_wkb(inside), [], [], layer=worksheets.CHANGE, append=True, **options
    )
    columns[names.index("done")][:] = True
    pyogrio.raw.write(worksheet, tiles, columns, names, layer=worksheets.TILES, **options)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.guide", description=__doc__)
    parser.add_argument("site", type=Path)
    parser.add_argument("--draw", metavar="WORKSHEET")
    parser.add_argument("--answer", metavar="COUNT", type=int)
    parser.add_argument("--points", metavar="FILE", type=Path)
    flags = parser.parse_args()
    if flags.draw:
        draw(flags.site / flags.draw)
    elif flags.answer:
        answer(flags.site, flags.answer)
    elif flags.points:
        fill_in(flags.points)
    else:
        write_site(flags.site)


if __name__ == "__main__":
    main()

"""A site to practise the guide on, made of the demo's scenes, and a stand-in for drawing in QGIS.

python -m experiments.guide site                      # writes before.tif and after.tif
python -m experiments.guide site --draw round1.gpkg   # draws the true change, and ticks every tile
python -m experiments.guide site --pictures DIR       # the guide's pictures of the first round
"""

import argparse
from pathlib import Path

import cv2
import numpy as np
import PIL.Image
import pyogrio.raw
import rasterio
import rasterio.features
import shapely

from cdjax.data import synthetic
from cdjax.data.discovery import marks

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


def draw(worksheet: Path) -> None:
    layer, _, tiles, columns = pyogrio.raw.read(worksheet, layer=marks.TILES)
    truth, names = mosaic()[2], layer["fields"].tolist()
    found = rasterio.features.shapes(truth, truth > 0, transform=_TRANSFORM)
    objects = np.array([shapely.geometry.shape(each) for each, _ in found])
    inside = objects[
        shapely.area(shapely.intersection(shapely.union_all(shapely.from_wkb(tiles)), objects)) > 0
    ]
    options = {"crs": _CRS, "geometry_type": "Polygon"}
    pyogrio.raw.write(worksheet, shapely.to_wkb(inside), [], [], layer=marks.CHANGE, append=True, **options)
    columns[names.index("done")][:] = True
    pyogrio.raw.write(worksheet, tiles, columns, names, layer=marks.TILES, **options)


def write_pictures(worksheet: Path, folder: Path) -> None:
    layer, _, tiles, columns = pyogrio.raw.read(worksheet, layer=marks.TILES)
    splits, (before, after, truth) = columns[layer["fields"].tolist().index("split")], mosaic()
    boxes = [
        [round(each) for each in (*(~_TRANSFORM @ (west, north)), *(~_TRANSFORM @ (east, south)))]
        for west, south, east, north in shapely.bounds(shapely.from_wkb(tiles))
    ]
    outlined = after.copy()
    for box, split in zip(boxes, splits, strict=True):
        cv2.rectangle(outlined, box[:2], box[2:], (255, 220, 0) if split == "train" else (0, 160, 255), 14)
    PIL.Image.fromarray(outlined).reduce(4).save(folder / "guide_tiles.jpg", quality=75)

    left, top, right, bottom = boxes[0]
    before, after, truth = (each[top:bottom, left:right] for each in (before, after, truth))
    headers, _ = cv2.findContours(truth.copy(), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)
    drawn = cv2.drawContours(after.copy(), headers, -1, (255, 0, 255), 2)
    gap = np.full_like(before[:, :6], 255)
    PIL.Image.fromarray(np.hstack([before, gap, after, gap, drawn])).save(
        folder / "guide_drawing.jpg", quality=80
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.guide", description=__doc__)
    parser.add_argument("site", type=Path)
    parser.add_argument("--draw", metavar="WORKSHEET")
    parser.add_argument("--pictures", metavar="DIR", type=Path)
    flags = parser.parse_args()
    if flags.draw:
        draw(flags.site / flags.draw)
    elif flags.pictures:
        write_pictures(flags.site / "round1.gpkg", flags.pictures)
    else:
        write_site(flags.site)


if __name__ == "__main__":
    main()

"""How often `area`'s intervals hold the truth, what polygons lose, and `area`'s time.

python -m experiments.area_check coverage LEVIR-50 CLCD
python -m experiments.area_check polygons MODEL LEVIR-50
python -m experiments.area_check scale MODEL LEVIR-50
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np
import PIL.Image
import pyogrio.raw
import rasterio
import rasterio.features
import scipy.ndimage
import shapely

import cdjax
from cdjax.evaluation.areas import points, reporting
from cdjax.evaluation.areas.estimating import Estimate, Sample
from cdjax.evaluation.areas.maps import ChangeMap
from cdjax.evaluation.areas.sampling import allocate
from cdjax.imagery.pairs import Window
from cdjax.imagery.readers.polygons import only_layer
from experiments.map_scaling import WHU, read_scenes, run_cdjax

_SHARES = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
_ERRORS = ((0.02, 0, 1), (0.15, 0, 3), (0.05, 0.1, 2), (0.1, 0.3, 3))
"""Of each map: the share of objects dropped, that of tiles dropped whole, and the largest shift in px."""
_TILE, _TILES_A_SIDE = 256, 12
_ZONE_STARTS = np.array([0, 1 / 2, 3 / 4, 7 / 8, 15 / 16, 31 / 32])
"""The zones are bands of columns, from a half to a 32nd of the map."""
_CRS, _TRANSFORM = "EPSG:32614", rasterio.Affine(0.5, 0, 500_000, 0, -0.5, 3_300_000)
_DRAWINGS = (
    {},
    {"split": True},
    {"simplify": 1.5},
    {"regularize": True},
    {"split": True, "regularize": True},
)


def create(path: Path, height: int, width: int, bands: int = 1) -> rasterio.io.DatasetWriter:
    return rasterio.open(
        path, "w", "GTiff", width, height, bands, _CRS, _TRANSFORM, "uint8", tiled=True, compress="deflate"
    )


def label_tiles(root: Path) -> list[np.ndarray]:
    """Returns the tiles of a data set's labels that hold change."""
    labels = (np.asarray(PIL.Image.open(path).convert("L")) > 0 for path in sorted(root.glob("*/label/*")))
    tiles = (label[each.slices] for label in labels for each in Window(0, 0, *label.shape).tiles(_TILE))
    return [tile for tile in tiles if tile.shape == (_TILE, _TILE) and tile.any()]


def flawed(tiles: list[np.ndarray], share: float, errors: tuple, random: np.random.Generator) -> np.ndarray:
    """Returns a true mosaic with about that share of change, and a map with objects dropped and shifted."""
    dropped, dropped_tiles, shift = errors
    pair = np.zeros((2, _TILES_A_SIDE**2, _TILE, _TILE), np.uint8)
    tiles = [tile for tile in tiles if share <= tile.mean() <= 30 * share]
    for place in random.permutation(_TILES_A_SIDE**2):
        if pair[0].sum() >= share * pair[0].size:
            break
        pair[0, place] = tile = tiles[random.integers(len(tiles))]
        objects, total = scipy.ndimage.label(tile)
        kept = random.random(total) >= (1 if random.random() < dropped_tiles else dropped)
        pixels = np.argwhere(np.append(False, kept)[objects])
        pixels += random.integers(-shift, shift + 1, (total + 1, 2))[objects[*pixels.T]]
        pair[1, place, *pixels.clip(0, _TILE - 1).T] = 1
    side = _TILES_A_SIDE * _TILE
    return pair.reshape(2, _TILES_A_SIDE, _TILES_A_SIDE, _TILE, _TILE).swapaxes(2, 3).reshape(2, side, side)


def simulate(cells: np.ndarray, size: int, draws: int, random: np.random.Generator) -> list[np.ndarray]:
    """Samples the true counts by zone, stratum and truth, with `area`'s allocation and estimator.

    It returns each draw's ends less the truth: of the whole area, each zone's, and the three accuracies.
    """
    whole, is_said = cells.sum(0), np.arange(256) == 1
    pixels, each = whole.sum(1), allocate(whole.sum(1), size)
    strata, ranks = np.repeat(np.arange(256), each), np.concatenate([np.arange(count) for count in each])

    def ends(region: np.ndarray) -> np.ndarray:
        """Only the number of errors inside the region matters, so equal draws are estimated once."""
        wrong = np.where(is_said, region[:, 0], region[:, 1]) / np.maximum(pixels, 1)
        hits = random.binomial(each[each > 0], wrong[each > 0], (draws, (each > 0).sum()))
        distinct, of_draw = np.unique(hits, axis=0, return_inverse=True)
        found: list[list[Estimate | None]] = []
        for errors in distinct:
            sample = Sample(
                pixels * 1.0, strata, (is_said[strata] ^ (ranks < errors.repeat(each[each > 0]))) * 1
            )
            found.append([sample.area([1], region.sum(1) * 1.0)])
            if region is whole:
                found[-1] += [
                    sample.users_accuracy([1]),
                    sample.producers_accuracy([1]),
                    sample.overall_accuracy(),
                ]
        return np.array([[its[1:3] if its else (0, 1) for its in row] for row in found])[of_draw].swapaxes(
            0, 1
        )

    area, *accuracies = ends(whole)
    right = whole[1, 1] + whole[~is_said, 0].sum()
    truths = whole[1, 1] / pixels[1], whole[1, 1] / whole[:, 1].sum(), right / pixels.sum()
    return [
        area - whole[:, 1].sum(),
        *(ends(zone)[0] - zone[:, 1].sum() for zone in cells),
        *(its - truth for its, truth in zip(accuracies, truths, strict=True)),
    ]


def through_the_command(path: Path, truth: np.ndarray, samples: int = 20) -> None:
    """Draws, answers and measures real files, as a user would."""
    held, mapped = 0, ChangeMap(path)
    for seed in range(samples):
        reporting.write_sample(mapped, 300, file := path.with_name(f"{seed}.gpkg"), seed)
        layer = only_layer(str(file), "--points")
        for index, (column, row) in enumerate(points.read_own(layer, mapped).places.astype(int)):
            points.write_answer(layer, index, str(truth[row, column]))
        changed = reporting.measure(path, None, None, str(file)).figures["changed"]
        held += changed["low_m2"] <= truth.sum() * _TRANSFORM.a**2 <= changed["high_m2"]
    print(f"With files, at {truth.mean():.2%} of change: {held} of {samples} samples of 300 points hold.")


def coverage(roots: list[Path], folder: Path, draws: int = 2000) -> None:
    random, sets, path = np.random.default_rng(0), list(map(label_tiles, roots)), folder / "map.tif"
    print("| Change | Points | Whole map | Zones | Accuracies | Median ends, over the truth |")
    for share in _SHARES:
        rows: dict[int, list] = {300: [], 1000: []}
        for tiles, errors in itertools.product(sets, _ERRORS):
            truth, mask = flawed(tiles, share, errors, random)
            with create(path, *mask.shape) as file:
                file.write(mask, 1)
            strata = np.concatenate([its for _, its in ChangeMap(path).strata()])
            bands = np.split(strata * np.int16(2) + truth, (_ZONE_STARTS[1:] * len(mask)).astype(int), 1)
            cells = np.array([np.bincount(band.ravel(), minlength=512).reshape(256, 2) for band in bands])
            for size, its in rows.items():
                low, high = np.moveaxis(simulate(cells, size, draws, random), -1, 0)
                held = ((low <= 1e-9) & (high >= -1e-9)).mean(1)
                ends = 1 + np.median([low[0], high[0]], 1) / truth.sum()
                its.append([held[0], held[1:-3].min(), held[-3:].min(), *ends])
        for size, its in rows.items():
            worst, ends = np.min(its, 0)[:3], np.median(its, 0)[3:]
            print(
                "| {:.1%} | {:,} | {:.1%} | {:.1%} | {:.1%} | {:.2f} to {:.2f} |".format(
                    share, size, *worst, *ends
                )
            )
        if share == _SHARES[0]:
            through_the_command(path, truth)


def polygons(detector: cdjax.Detector, folder: Path, truth: np.ndarray) -> None:
    print(f"True objects: {scipy.ndimage.label(truth)[1]}")
    for options in _DRAWINGS:
        detector.write(
            folder / "before.tif",
            folder / "after.tif",
            folder / "m.tif",
            polygons=folder / "m.gpkg",
            **options,
        )
        shapes = shapely.from_wkb(pyogrio.raw.read(folder / "m.gpkg")[2])
        burnt = rasterio.features.rasterize(shapes, truth.shape, transform=_TRANSFORM) > 0
        iou, vertices = (burnt & truth).sum() / (burnt | truth).sum(), shapely.get_num_coordinates(shapes) - 1
        print(f"{options}: {len(shapes)} objects, {np.median(vertices):.0f} vertices, IoU {iou:.1%}")


def scale(folder: Path, mask: np.ndarray) -> None:
    with create(folder / "large.tif", *WHU) as file:
        for top, left, height, width in Window(0, 0, *WHU).tiles(1024):
            start = (top + left) % len(mask)
            file.write(
                mask[start : start + height, :width], 1, window=((top, top + height), (left, left + width))
            )
        frame = shapely.box(*file.bounds)
    seeds = np.random.default_rng(0).uniform(frame.bounds[:2], frame.bounds[2:], (1000, 2))
    zones = shapely.intersection(
        shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds))), frame
    )
    pyogrio.raw.write(
        folder / "zones.gpkg",
        shapely.to_wkb(zones),
        [np.arange(1000)],
        ["name"],
        crs=_CRS,
        geometry_type="Polygon",
    )
    print(
        "1,000 zones: {:.0f} s, {:.0f} MB".format(
            *run_cdjax(folder, "area", "large.tif", "--zones=zones.gpkg")
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = parser.add_subparsers(dest="part", required=True)
    parts.add_parser("coverage").add_argument("data", nargs="+", type=Path)
    for name in ("polygons", "scale"):
        part = parts.add_parser(name)
        part.add_argument("model")
        part.add_argument("data")
    flags = parser.parse_args()
    if flags.part == "coverage":
        with tempfile.TemporaryDirectory() as scratch:
            return coverage(flags.data, Path(scratch))
    before, after, label = map(np.concatenate, zip(*read_scenes(flags.data), strict=True))
    detector = cdjax.load(flags.model)
    with tempfile.TemporaryDirectory() as scratch:
        folder, mask = Path(scratch), detector.predict(before, after).astype(np.uint8)
        for name, pixels in {"before": before, "after": after}.items():
            with create(folder / f"{name}.tif", *pixels.shape) as file:
                file.write(pixels.transpose(2, 0, 1))
        if flags.part == "polygons":
            polygons(detector, folder, label == 1)
        else:
            scale(folder, mask)


if __name__ == "__main__":
    main()

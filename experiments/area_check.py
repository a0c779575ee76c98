"""On a real map: how often the interval holds the true area, what polygons lose, and `area`'s time.

python -m experiments.area_check MODEL LEVIR-50 [--only coverage polygons scale]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import rasterio.features
import scipy.ndimage
import shapely

import cdjax
from cdjax.areas.estimating import Sample
from cdjax.areas.maps import ChangeMap
from cdjax.areas.sampling import allocate
from cdjax.imagery.pairs import Window
from experiments.map_scaling import WHU, read_scenes, run_cdjax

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


def coverage(path: Path, truth: np.ndarray, draws: int = 2000) -> None:
    strata = np.concatenate([its for _, its in ChangeMap(path).strata()]).ravel()
    pixels, random = np.bincount(strata, minlength=256), np.random.default_rng(0)
    shares = np.bincount(strata, truth.ravel(), 256) / np.maximum(pixels, 1)
    print(f"Mapped over true area: {pixels[1] / truth.sum():.3f}")
    print(f"Missed within 4 px, within 24 px, and farther: {(shares * pixels)[[254, 253, 0]] / truth.sum()}")
    for size in (100, 300, 1000, 3000):
        drawn = np.repeat(np.arange(256), allocate(pixels, size))
        samples = (
            Sample(pixels * 1.0, drawn, (random.random(size) < shares[drawn]) * 1) for _ in range(draws)
        )
        values, margins = np.array([each.area([1]) for each in samples]).T / truth.sum()
        held, margin = np.mean(abs(values - 1) <= margins), np.median(margins)
        print(f"{size} points: holds {held:.1%}, mean {values.mean():.3f}, median margin {margin:.1%}")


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
    parser.add_argument("model")
    parser.add_argument("data")
    parts = ["coverage", "polygons", "scale"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    flags = parser.parse_args()
    before, after, label = map(np.concatenate, zip(*read_scenes(flags.data), strict=True))
    detector = cdjax.load(flags.model)
    with tempfile.TemporaryDirectory() as scratch:
        folder, mask = Path(scratch), detector.predict(before, after).astype(np.uint8)
        for name, pixels in {"before": before, "after": after, "map": mask[..., None]}.items():
            with create(folder / f"{name}.tif", *pixels.shape) as file:
                file.write(pixels.transpose(2, 0, 1))
        if "coverage" in flags.only:
            coverage(folder / "map.tif", label == 1)
        if "polygons" in flags.only:
            polygons(detector, folder, label == 1)
        if "scale" in flags.only:
            scale(folder, mask)


if __name__ == "__main__":
    main()

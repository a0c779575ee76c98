"""Time and memory of `predict --align`, of `suggest` and of Sentinel-2 products, on mosaics of test scenes.

python -m experiments.large_scenes MODEL DATA [--only align suggest sentinel]
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import rasterio

from cdjax.imagery.bands import Bands
from cdjax.imagery.pairs import Pixels
from cdjax.inference.saved import SavedModel
from cdjax.inference.tiles.predictor import Predictor
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import initialize
from experiments.map_scaling import A_TENTH, DATES, WHU, read_scenes, run_cdjax, write_mosaic

_METRES = 109_800
_BANDS = {10: "B02 B03 B04 B08", 20: "B05 B06 B07 B8A B11 B12", 60: "B01 B09"}
_VEGETATION = 4


def report(title: str, folder: Path, *arguments: object) -> None:
    print("{}: {:.0f} s, {:.0f} MB".format(title, *run_cdjax(folder, *arguments)), flush=True)


def write_product(folder: Path, day: str, pictures: list[np.ndarray]) -> Path:
    """A Level-2A product of full size. The bands of one resolution are links to one file."""
    product = folder / f"S2A_MSIL2A_{day}T100031_N0510_R122_T33TWK_{day}T140000.SAFE"

    def write(name: str, metres: int, pixels: np.ndarray) -> Path:
        path = product / f"GRANULE/L2A_T33TWK/IMG_DATA/R{metres}m/T33TWK_{day}T100031_{name}_{metres}m.jp2"
        path.parent.mkdir(parents=True, exist_ok=True)
        grid = "EPSG:32633", rasterio.Affine(metres, 0, 500_000, 0, -metres, 5_000_000)
        options = {"reversible": True, "quality": 100, "blockxsize": 1024, "blockysize": 1024}
        with rasterio.open(
            path, "w", "JP2OpenJPEG", *pixels.shape, 1, *grid, pixels.dtype, **options
        ) as file:
            file.write(pixels, 1)
        return path

    side = _METRES // 10
    block = np.block([[pictures[4 * row + column][..., 1] for column in range(4)] for row in range(4)])
    ground = (
        np.pad(block, [(0, side - length) for length in block.shape], "wrap").astype(np.uint16) * 12 + 1000
    )
    for metres, names in _BANDS.items():
        first, *others = names.split()
        path = write(first, metres, ground[:: metres // 10, :: metres // 10])
        for name in others:
            os.link(path, path.with_name(path.name.replace(first, name)))
    write("SCL", 20, np.full((side // 2, side // 2), _VEGETATION, np.uint8))
    return product


def sentinel(folder: Path, scenes: list[Pixels]) -> None:
    """With an untrained `lite_fpn`, which costs what a trained one does."""
    days = {"20230605": [each.before for each in scenes], "20240609": [each.after for each in scenes]}
    products = [write_product(folder, day, pictures) for day, pictures in days.items()]
    bands = Bands(tuple(range(1, 13)), 12, "uint16", *((value,) * 12 for value in (2200, 600, 1000, 4000)))
    SavedModel(Predictor(LiteFPN(), bands, 1, 512), initialize(LiteFPN(), 0, 12), 0.5).save(folder / "model")
    report("predict, two Sentinel-2 products", folder, "predict", "model", *products, "--out=change.tif")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("data")
    parts = ["align", "suggest", "sentinel"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    flags = parser.parse_args()
    scenes = read_scenes(flags.data)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for height, width in [A_TENTH] * ("suggest" in flags.only) + [WHU] * (flags.only != ["sentinel"]):
            (site := folder / str(width)).mkdir()
            write_mosaic(site, scenes, height, width)
            if "suggest" in flags.only:
                report(
                    f"suggest, {width} x {height}",
                    folder,
                    "suggest",
                    site,
                    "--count=40",
                    f"--out={width}.gpkg",
                )
        for options in ([], ["--align"]) if "align" in flags.only else ():
            arguments = flags.model.resolve(), *DATES, "--out=change.tif", *options
            report(" ".join(["predict", *options]), site, "predict", *arguments)
        if "sentinel" in flags.only:
            sentinel(folder, scenes)


if __name__ == "__main__":
    main()

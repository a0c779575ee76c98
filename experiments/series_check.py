"""How well `cdjax when` dates synthetic series made from real pairs, and how its time and memory grow.

python -m experiments.series_check taizhou samples/taizhou --seed=1
python -m experiments.series_check levir LEVIR-50/test --model=MODEL
python -m experiments.series_check scale samples/taizhou --sizes=50x5000

Each true object appears at a date of its own. Elsewhere a date is a random mix of the pair's two. Each has
its own light and noise, and clouds, of which its mask misses some.
"""

import argparse
import collections
import datetime
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import PIL.Image
import rasterio
import scipy.ndimage
import skimage.filters

import cdjax

_PLACE = {"crs": "EPSG:32651", "transform": rasterio.Affine(30, 0, 203_325, 0, -30, 3_604_935)}
_MASKED, _MISSED = 0.1, 0.01
"""Each date has these shares of cloud."""


def save(path: Path, image: np.ndarray, **profile: object) -> None:
    height, width, count = image.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=image.dtype, **_PLACE, **profile
    ) as file:
        file.write(image.transpose(2, 0, 1))


def days_of(count: int, apart: int) -> list[datetime.date]:
    return [datetime.date(2010, 6, 15) + datetime.timedelta(apart * number) for number in range(count)]


def clouds(shape: tuple[int, ...], share: float, random: np.random.Generator) -> np.ndarray:
    field = np.array(PIL.Image.fromarray(random.random((16, 16), np.float32)).resize(shape[::-1]))
    return field > np.quantile(field, 1 - share)


def write_series(folder: Path, pair: list[np.ndarray], changed: np.ndarray, days: list, seed: int) -> tuple:
    """Writes the dates. Returns each changed pixel's true YYYYMMDD, and where both ends are clear."""
    random, is_photograph = np.random.default_rng(seed), pair[0].shape[-1] == 3
    objects, count = scipy.ndimage.label(changed)
    distance, nearest = scipy.ndimage.distance_transform_edt(~changed, return_indices=True)
    since = random.integers(1, len(days), count + 1)[objects[tuple(nearest)]]
    truth, seen = np.zeros(changed.shape, np.int32), []
    for number, day in enumerate(days):
        mix = random.integers(2) if is_photograph else random.random()  # Blended photographs show ghosts.
        later = np.where(distance <= (6 if is_photograph else 0), number >= since, mix)[..., None]
        gain = random.uniform(0.8, 1.2) * random.uniform(0.95, 1.05, pair[0].shape[-1])
        image = (pair[0] * (1 - later) + pair[1] * later) * gain + random.uniform(-8, 8)
        masked, missed = clouds(changed.shape, _MASKED, random), clouds(changed.shape, _MISSED, random)
        image[masked | missed] = 230
        save(
            folder / f"{day}.tif", (image + random.normal(0, 1.5, image.shape)).clip(1, 255).astype(np.uint8)
        )
        save(folder / f"{day}_cloud.tif", masked[..., None].astype(np.uint8))
        seen.append(~masked & ~missed)
        truth[changed & seen[-1] & (number >= since) & (truth == 0)] = int(f"{day:%Y%m%d}")
    return truth, seen[0] & seen[-1]


def difference_map(first: Path, last: Path, seen: np.ndarray) -> np.ndarray:
    """Maps a pair by change vector analysis of standardised bands, with Otsu's threshold."""
    dates = [read(path)[seen].astype(float) for path in (first, last)]
    before, after = ((date - date.mean(0)) / date.std(0) for date in dates)
    size, found = np.linalg.norm(after - before, axis=-1), np.zeros_like(seen)
    found[seen] = size > skimage.filters.threshold_otsu(size)
    return found


def read(path: Path) -> np.ndarray:
    with rasterio.open(path) as file:
        return file.read().transpose(1, 2, 0)


def counts(
    pair: list, changed: np.ndarray, unchanged: np.ndarray, days: list, seed: int, model: Path | None
) -> dict:
    """Counts pixels. The two maps are compared only where the first and last dates are both clear."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        truth, seen = write_series(folder, pair, changed, days, seed)
        cdjax.when(folder, folder / "when.tif", model=model)
        dates, ends = (
            read(folder / "when.tif")[..., 0],
            [folder / f"{day}.tif" for day in (days[0], days[-1])],
        )
        of_pair = cdjax.load(model).predict(*ends) if model else difference_map(*ends, seen)
    found = dates > 0
    masks = {"found": found & changed, "right": found & changed & (dates == truth)}
    for kind, truly in {"changed": changed & seen, "unchanged": unchanged & seen}.items():
        masks |= {kind: truly, f"series_{kind}": found & truly, f"pair_{kind}": of_pair & truly}
    return {key: int(mask.sum()) for key, mask in masks.items()}


def scores(name: str, each: list[dict]) -> dict:
    total = sum(map(collections.Counter, each), collections.Counter())
    shares = {"right_date": total["right"] / total["found"]}
    for kind, meaning in {"changed": "recall", "unchanged": "false_alarms"}.items():
        shares |= {f"{of}_{meaning}": total[f"{of}_{kind}"] / total[kind] for of in ("series", "pair")}
    return {"series": name} | {key: round(share, 4) for key, share in shares.items()}


def taizhou(flags: argparse.Namespace) -> Iterator[dict]:
    before, after = (read(flags.data / name).astype(float) for name in ("2000TM", "2003TM"))
    changed, unchanged = (
        np.array(PIL.Image.open(flags.data / f"{it}.bmp").convert("L")) > 127
        for it in ("change", "unchanged")
    )
    after = (after - after.mean((0, 1))) / after.std((0, 1)) * before.std((0, 1)) + before.mean((0, 1))
    for count, apart in ((4, 365), (8, 365), (36, 30)):
        found = counts([before, after], changed, unchanged, days_of(count, apart), flags.seed, None)
        yield scores(f"Taizhou, {count} dates {apart} days apart, seed {flags.seed}", [found])


def levir(flags: argparse.Namespace) -> Iterator[dict]:
    each = []
    for seed, label in enumerate(sorted((flags.data / "label").iterdir()), flags.seed):
        pair = [read(flags.data / date / f"{label.stem}.jpg").astype(float) for date in "AB"]
        if (changed := read(label)[..., 0] > 127).any():
            each.append(counts(pair, changed, ~changed, days_of(6, 365), seed, flags.model))
    yield scores(f"LEVIR-50's {flags.data.name}, 6 dates, seed {flags.seed}", each)


def scale(flags: argparse.Namespace) -> Iterator[dict]:
    """Times the command on links to four compressed files of six 16-bit bands, under DATESxSIDE names."""
    random, pair = np.random.default_rng(0), [read(flags.data / name) for name in ("2000TM", "2003TM")]
    for size in flags.sizes.split(","):
        count, side = map(int, size.split("x"))
        with tempfile.TemporaryDirectory() as name:
            files, folder = [Path(name, f"{number}.tif") for number in range(4)], Path(name, "series")
            for number, path in enumerate(files):
                image = np.tile(pair[number // 2].astype(np.uint16) * 20, (side // 400 + 1,) * 2 + (1,))[
                    :side, :side
                ]
                image += random.integers(0, 40, image.shape, np.uint16)
                save(path, image, tiled=True, compress="deflate", predictor=2, zlevel=1, nodata=0)
            del image
            folder.mkdir()
            for number, day in enumerate(days_of(count, 20)):
                os.link(files[2 * (2 * number >= count) + number % 2], folder / f"{day}.tif")
            command = sys.executable, "-m", "cdjax.main", "when", folder, f"--out={name}/when.tif"
            subprocess.run(
                ["/usr/bin/time", "-f%U %S %M", f"-o{name}/time", *command], check=True, stdout=sys.stderr
            )
            user, system, kilobytes = map(float, Path(name, "time").read_text().split())
        yield {
            "dates": count,
            "side": side,
            "cpu_seconds": round(user + system, 1),
            "peak_mb": round(kilobytes / 1024),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("taizhou", "levir", "scale"))
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sizes", default="12x512,12x1024,120x1024,12x3238")
    flags = parser.parse_args()
    for row in globals()[flags.part](flags):
        print(json.dumps(row), flush=True)

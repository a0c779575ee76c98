"""Which files make up one date: a provider's product, or any set of files with a band each.

Sentinel-2 follows ESA's "Sentinel-2 Products Specification Document", and Landsat the USGS's "Collection 2
Level 2 Science Product Guide" for Landsat 4-7 and for 8-9.
"""

import collections
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from cdjax.errors import UserError, require
from cdjax.imagery.readers import band_names, raster
from cdjax.imagery.readers.text import parse_xml

_SENTINEL2 = re.compile(r"S2[A-D]_MSIL\w\w_(\d{8})T\d{6}(?:_N(\d{4}))?")
_LANDSAT = re.compile(r"L[COTE]0([4-9])_L\w{3}_\d{6}_(\d{8})_\d{8}_02_(?:T1|T2|RT)")
_LANDSAT_SCALE, _LANDSAT_OFFSET = 2.75e-5, -0.2
_OLI = {
    "b1": "coastal",
    "b2": "blue",
    "b3": "green",
    "b4": "red",
    "b5": "nir",
    "b6": "swir16",
    "b7": "swir22",
}
_THEMATIC_MAPPER = {"b1": "blue", "b2": "green", "b3": "red", "b4": "nir", "b5": "swir16", "b7": "swir22"}
_QUALITY = re.compile(r"(?<![^\W_])(scl|qa_pixel)(?![^\W_])", re.IGNORECASE)
_RESOLUTION = re.compile(r"[\W_](\d+)m(?![^\W_])")


class Product(NamedTuple):
    bands: dict[str, Path]
    """By name, in order."""
    quality: tuple[str, Path] | None = None
    """The file that marks clouds, after its kind: "scl" or "qa_pixel"."""
    unused: tuple[str, ...] = ()
    scales: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()
    nodata: float | None = None


def is_safe(folder: Path) -> bool:
    return (folder / "GRANULE").is_dir()


def acquired(name: str) -> str | None:
    """The day, as YYYYMMDD, of a name with a product's id."""
    if match := _LANDSAT.search(name):
        return match[2]
    return match[1] if (match := _SENTINEL2.search(name)) else None


def is_pattern(path: Path) -> bool:
    """A name with `*` stands for files with a band each that share their folder with others."""
    return "*" in path.name and not path.exists()


def files_of(path: Path) -> list[Path]:
    if is_pattern(path):
        return sorted(path.parent.glob(re.sub(r"([\[?])", r"[\1]", path.name)))
    if is_safe(path := _unwrapped(path)):
        return sorted([*path.glob("MTD_MSIL*.xml"), *path.glob("GRANULE/*/IMG_DATA/**/*.*")])
    return sorted(path.iterdir())


def _unwrapped(folder: Path) -> Path:
    """Unpacking often puts a product in a folder of its own."""
    inside = [
        each
        for each in folder.iterdir()
        if not each.name.startswith(".") and each.suffix not in (".zip", ".tar")
    ]
    return (
        _unwrapped(inside[0])
        if len(inside) == 1 and inside[0].is_dir() and acquired(inside[0].name)
        else folder
    )


def is_product(folder: Path) -> bool:
    return bool(find_product(files_of(folder)))


def open_product(path: Path) -> Product:
    product = find_product(files_of(path))
    if product is None:
        raise UserError(f"{path} holds no bands. Name one raster for each, with B01, B02 and so on.")
    first = next(iter(product.bands.values()))
    safe = (
        next((folder for folder in first.parents if is_safe(folder)), None)
        if "IMG_DATA" in first.parts
        else None
    )
    return _with_sentinel2_units(product, safe) if safe else product


def find_product(files: Iterable[Path]) -> Product | None:
    """None unless most of the rasters are each another band of one image."""
    rasters = [path for path in files if path.suffix.lower() in raster.SUFFIXES and path.name[0] != "."]
    reflectance = [path for path in rasters if _LANDSAT.match(path.name) and "_SR_B" in path.name.upper()]
    by_band, rests = collections.defaultdict(list), set()
    for path in reflectance or rasters:
        if found := band_names.find(path.stem):
            by_band[found[0]].append(path)
            rests.add(re.sub(r"\d", "", _RESOLUTION.sub("", path.stem[found[1].end() :])))
    versions = [[_RESOLUTION.sub("", path.stem) for path in paths] for paths in by_band.values()]
    is_one_image = len(rests) == 1 and all(len(set(each)) == 1 for each in versions)
    is_most = reflectance or "IMG_DATA" in rasters[0].parts if rasters else False
    if not (is_one_image and len(by_band) > 1 and (is_most or sum(map(len, versions)) > len(rasters) / 2)):
        return None

    bands = {name: min(by_band[name], key=_metres) for name in sorted(by_band, key=band_names.rank)}
    masks = sorted((path for path in rasters if _QUALITY.search(path.stem)), key=_metres)
    quality = (_QUALITY.findall(masks[0].stem)[-1].lower(), masks[0]) if masks else None
    used = {path for paths in (*by_band.values(), masks) for path in paths}
    product = Product(bands, quality, tuple(path.name for path in rasters if path not in used))
    return _with_landsat_units(product) if reflectance else product


def _metres(path: Path) -> int:
    return int(match[1]) if (match := _RESOLUTION.search(path.stem)) else 0


def _with_landsat_units(product: Product) -> Product:
    """The bands go by their colours, since Landsat 8 numbers them otherwise than its forerunners."""
    satellite = _LANDSAT.match(next(iter(product.bands.values())).name)
    colors, count = _OLI if satellite and satellite[1] in "89" else _THEMATIC_MAPPER, len(product.bands)
    bands = {colors.get(name, name): path for name, path in product.bands.items()}
    return product._replace(
        bands=bands, scales=(_LANDSAT_SCALE,) * count, offsets=(_LANDSAT_OFFSET,) * count, nodata=0
    )


def _with_sentinel2_units(product: Product, safe: Path) -> Product:
    """Reflectance is (value + offset) / quantification. The offset came with processing baseline 04.00."""
    named = _SENTINEL2.match(safe.name)
    quantification, usual, offsets = 10000.0, -1000.0 if named and (named[2] or "") >= "0400" else 0.0, {}
    for metadata in safe.glob("MTD_MSIL*.xml"):
        try:
            for element in parse_xml(metadata).iter():
                tag = element.tag.rpartition("}")[2]
                if tag in (
                    "BOA_QUANTIFICATION_VALUE",
                    "L2A_BOA_QUANTIFICATION_VALUE",
                    "QUANTIFICATION_VALUE",
                ):
                    quantification = float(element.text or "")
                elif tag in ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET"):
                    offsets[band_names.SENTINEL2[int(element.attrib["band_id"])]] = float(element.text or "")
        except (ValueError, KeyError, IndexError) as error:
            raise UserError(f"{metadata} is damaged ({error}). Download the product again.") from None
        require(
            quantification > 0, f"{metadata} has no usable quantification value. Download the product again."
        )
    return product._replace(
        scales=(1 / quantification,) * len(product.bands),
        offsets=tuple(offsets.get(name, usual) / quantification for name in product.bands),
        nodata=0,
    )


def loose_products(names: Iterable[str]) -> dict[str, list[str]]:
    """Of files in one folder, several sets with a band each, by a pattern such as `before_*.tif`."""
    sets, others = collections.defaultdict(list), 0
    for path in (Path(name) for name in names if Path(name).suffix.lower() in raster.SUFFIXES):
        if match := _LANDSAT.match(path.name):
            sets[f"{match[0]}_*"].append(path.name)
        # "x_B_01" is more likely a tile of the later date.
        elif (found := band_names.find(path.stem)) and not found[1][0].lower().startswith("b_"):
            sets[f"{path.name[: found[1].start()]}*{path.name[found[1].end() :]}"].append(path.name)
        else:
            others += 1
    whole = {pattern: its for pattern, its in sets.items() if find_product(map(Path, its))}
    return whole if len(whole) == len(sets) > 1 and sum(map(len, whole.values())) > others else {}

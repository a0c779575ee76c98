"""Finds the files that make up one date: a provider's product, or any set of files with a band each.

Sentinel-2 follows ESA's "Sentinel-2 Products Specification Document", and Landsat the USGS's "Collection 2
Level 2 Science Product Guide" for Landsat 4-7 and for 8-9.
"""

import collections
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from cdjax.imagery.readers import band_names, quality, raster, sensors
from cdjax.imagery.readers.text import parse_xml, read_lines
from cdjax.runtime import UserError, require

_SENTINEL2 = re.compile(r"S2[A-D]_MSIL\w\w_\d{8}T\d{6}(?:_N(\d{4}))?")
_LANDSAT = re.compile(r"L[COTE]0[4-9]_L\w{3}_\d{6}_\d{8}_\d{8}_0[12]_(?:T1|T2|RT)")
_LANDSAT_BAND = re.compile(r"(_SR)?_B\d+(_VCID_1)?", re.IGNORECASE)
_LANDSAT_SCALE, _LANDSAT_OFFSET = 2.75e-5, -0.2
_DOWNLOAD = "Download the product again."
_QUANTIFICATION_TAGS = ("BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE")
_IN_A_SAFE = ("MTD_MSIL*.xml", "GRANULE/*/IMG_DATA/**/*.*", "GRANULE/*/QI_DATA/MSK_CLASSI_*.jp2")
_RESOLUTION = re.compile(r"[\W_](\d+)m(?![^\W_])")


class Product(NamedTuple):
    """A product has a file for each named band, in order, and perhaps quality layers, the best first."""

    bands: dict[str, Path]
    id: sensors.ProductId
    quality: tuple[Path, ...] = ()
    unused: tuple[str, ...] = ()
    scales: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()
    nodata: float | None = None

    @property
    def pan(self) -> Path | None:
        colors = sensors.COLORS.get(self.id.sensor, {})
        return next((path for name, path in self.bands.items() if colors.get(name) == "pan"), None)


def _is_safe(folder: Path) -> bool:
    """Tells whether the folder is in Sentinel-2's SAFE format."""
    return (folder / "GRANULE").is_dir()


def acquired(name: str) -> str:
    """Returns the day of acquisition as YYYYMMDD, or nothing unless the name holds a product's id."""
    return sensors.identify(name).day


def is_pattern(path: Path) -> bool:
    """Tells whether the name has a `*`, which picks one date's band files from a shared folder."""
    return "*" in path.name and not path.exists()


def files_of(path: Path) -> list[Path]:
    if is_pattern(path):
        return sorted(path.parent.glob(re.sub(r"([\[?])", r"[\1]", path.name)))
    if _is_safe(path := _unwrapped(path)):
        return sorted(file for pattern in _IN_A_SAFE for file in path.glob(pattern))
    return sorted([*path.iterdir(), *path.glob("MASKS/*_CLM_R?.tif")])  # Theia keeps its cloud masks there.


def _unwrapped(folder: Path) -> Path:
    """Returns the product within the folders that unpacking often puts around it."""
    inside = [it for it in folder.iterdir() if it.name[0] != "." and it.suffix not in (".zip", ".tar")]
    is_wrapper = len(inside) == 1 and inside[0].is_dir() and acquired(inside[0].name)
    return _unwrapped(inside[0]) if is_wrapper else folder


def open_product(path: Path) -> Product:
    product = find_product(files_of(path))
    if product is None:
        raise UserError(f"{path} holds no bands. Name one raster for each, with B01, B02 and so on.")
    first = next(iter(product.bands.values()))
    if "IMG_DATA" in first.parts and (safe := next(filter(_is_safe, first.parents), None)):
        if acquired(safe.name):
            product = product._replace(id=sensors.identify(safe.name))
        return _with_sentinel2_units(product, safe)
    landsat = _LANDSAT.match(first.name)
    return _with_landsat_units(product, first.with_name(f"{landsat[0]}_MTL.txt")) if landsat else product


def find_product(files: Iterable[Path]) -> Product | None:
    """Returns a product if most of the rasters are different bands of one image."""
    rasters = [path for path in files if path.suffix.lower() in raster.SUFFIXES and path.name[0] != "."]
    ids = {path: match for path in rasters if (match := _LANDSAT.match(path.name))}
    landsat = [(path, _LANDSAT_BAND.fullmatch(path.stem, match.end())) for path, match in ids.items()]
    known = [path for path, band in landsat if band and band[1]] or [path for path, band in landsat if band]
    plain = [path for path in rasters if not quality.is_extra(path.stem)] or rasters
    by_band, endings = collections.defaultdict(list), set()
    for path in known or plain:
        if found := band_names.find(path.stem):
            by_band[found[0]].append(path)
            endings.add(re.sub(r"\d|_VCID_", "", _RESOLUTION.sub("", path.stem[found[1].end() :])))
    versions = [[_RESOLUTION.sub("", path.stem) for path in paths] for paths in by_band.values()]
    is_one_image = len(endings) == 1 and all(len(set(each)) == 1 for each in versions)
    is_most = known or "IMG_DATA" in rasters[0].parts if rasters else False
    if not (is_one_image and len(by_band) > 1 and (is_most or sum(map(len, versions)) > len(plain) / 2)):
        return None

    bands = {name: min(by_band[name], key=_metres) for name in sorted(by_band, key=band_names.rank)}
    used = {path for paths in by_band.values() for path in paths}
    masks = [path for path in rasters if path not in used and quality.kind_of(path.stem)]
    masks.sort(key=lambda path: (quality.rank(path.stem), _metres(path)))
    unused = tuple(path.name for path in rasters if path not in used and path not in masks)
    return Product(bands, sensors.identify(next(iter(bands.values())).name), tuple(masks), unused)


def _metres(path: Path) -> int:
    return int(match[1]) if (match := _RESOLUTION.search(path.stem)) else 0


def _with_landsat_units(product: Product, mtl: Path) -> Product:
    """Adds the units. Level 2's are fixed, and Level 1's are in the MTL file, but for the sun's elevation."""
    count, colors = len(product.bands), sensors.COLORS.get(product.id.sensor, {})
    if product.id.level == sensors.SURFACE and "_02_" in mtl.name:
        bands = {colors.get(name, name): path for name, path in product.bands.items()}
        return product._replace(
            bands=bands, scales=(_LANDSAT_SCALE,) * count, offsets=(_LANDSAT_OFFSET,) * count, nodata=0
        )
    if product.id.level != sensors.TOP_OF_ATMOSPHERE or not mtl.exists():
        return product
    text = dict(re.findall(r"^\s*(\w+) = (\S+)", "\n".join(read_lines(mtl)), re.MULTILINE))
    try:
        sine = math.sin(math.radians(float(text["SUN_ELEVATION"])))
        scales, offsets = (
            tuple(
                float(text[key]) / sine if (key := f"REFLECTANCE_{term}_BAND_{name[1:]}") in text else of_heat
                for name in product.bands
            )
            for term, of_heat in (("MULT", 1.0), ("ADD", 0.0))
        )
    except (KeyError, ValueError, ZeroDivisionError) as error:
        raise UserError(f"{mtl} is damaged ({error!r}). {_DOWNLOAD}") from None
    return product._replace(scales=scales, offsets=offsets, nodata=0)


def _with_sentinel2_units(product: Product, safe: Path) -> Product:
    """Adds the units: reflectance is (value + offset) / quantification. Baseline 04.00 added the offset."""
    named = _SENTINEL2.match(safe.name)
    quantification, usual, offsets = 10000.0, -1000.0 if named and (named[1] or "") >= "0400" else 0.0, {}
    for metadata in safe.glob("MTD_MSIL*.xml"):
        try:
            for element in parse_xml(metadata).iter():
                tag = element.tag.rpartition("}")[2]
                if tag in _QUANTIFICATION_TAGS:
                    quantification = float(element.text or "")
                elif tag in ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET"):
                    band = list(sensors.COLORS["Sentinel-2"])[int(element.attrib["band_id"])]
                    offsets[band] = float(element.text or "")
        except (ValueError, KeyError, IndexError) as error:
            raise UserError(f"{metadata} is damaged ({error}). {_DOWNLOAD}") from None
        require(quantification > 0, f"{metadata} has no usable quantification value. {_DOWNLOAD}")
    scales = (1 / quantification,) * len(product.bands)
    shifts = tuple(offsets.get(name, usual) / quantification for name in product.bands)
    return product._replace(scales=scales, offsets=shifts, nodata=0)


def loose_products(names: Iterable[str]) -> dict[str, list[str]]:
    """Groups one folder's band files into several products, each under a pattern such as `before_*.tif`."""
    sets, others = collections.defaultdict(list), 0
    for path in (Path(name) for name in names if Path(name).suffix.lower() in raster.SUFFIXES):
        if match := _LANDSAT.match(path.name):
            sets[f"{match[0]}_*"].append(path.name)
        elif quality.is_extra(path.stem) and not band_names.find(path.stem):
            continue
        # "x_B_01" is more likely a tile of the later date.
        elif (found := band_names.find(path.stem)) and not found[1][0].lower().startswith("b_"):
            sets[f"{path.name[: found[1].start()]}*{path.name[found[1].end() :]}"].append(path.name)
        else:
            others += 1
    whole = {pattern: its for pattern, its in sets.items() if find_product(map(Path, its))}
    return whole if len(whole) == len(sets) > 1 and sum(map(len, whole.values())) > others else {}

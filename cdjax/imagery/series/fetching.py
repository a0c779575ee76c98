"""Fetches from a STAC catalogue the clearest day of each period over a place, as a GeoTIFF of Sentinel-2."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pystac_client
import rasterio
import shapely
from rasterio import Affine
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform_bounds

from cdjax.imagery.aoi import area_of_interest
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.readers import polygons, quality
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.provenance import tags_of
from cdjax.imagery.writers.rasters import Strip, geotiff_writer
from cdjax.runtime import UserError, first_line, name_some, progress, require
from cdjax.runtime.files import replacing

_BANDS = dict(blue="b02", green="b03", red="b04", nir="b08", swir16="b11", swir22="b12", scl="scl")  # noqa: C408
_METRES, _MOST_KM, _ROWS, _LEAST_CLEAR = 10, 110, 1024, 0.05
_GDAL = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_HTTP_TIMEOUT": 60}
_COST_OF_A_DAY = 0.001
"""A day further from high summer must show this much more of the place, which keeps years to one season."""


class Item(NamedTuple):
    day: np.datetime64
    bands: Metadata
    addresses: list[str]


def fetch(root: Path, aoi: str, dates: str, every: str, catalog: str, collection: str) -> None:
    """Writes each period's file whole or not at all, and keeps those that are there."""
    layer, periods, missed = polygons.only_layer(aoi, "--aoi"), sorted(set(_periods(dates, every))), []
    shapes, _, crs = polygons.read_features(layer)
    box = transform_bounds(crs, "EPSG:4326", *shapely.total_bounds(shapes))
    grid, have = _grid(box, aoi), list(root.glob("????-??-??.tif"))
    tags = {"TIFFTAG_SOFTWARE": "cdjax fetch", "FETCHED": f"{collection} {grid.bounds(grid.whole)}"}
    for path in have:
        require(tags.items() <= tags_of(path).items(), f"{path} is of another place. Name another folder.")
    for start, end in progress.track(periods, "Fetching", len(periods)):
        if any(str(start) <= path.stem <= str(end) for path in have):
            continue
        summer = start.astype("M8[Y]") + np.timedelta64(212 if box[1] > 0 else 31, "D")
        if not (items := _clearest(_search(catalog, collection, box, f"{start}/{end}"), grid, layer, summer)):
            missed.append(f"{start}/{end}")
            continue
        with (
            replacing(root / f"{items[0].day}.tif") as scratch,
            geotiff_writer(scratch, grid, items[0].bands, tags, nodata=0, predictor=2) as write,
        ):
            for top in range(0, grid.height, _ROWS):
                rows = grid.whole._replace(top=top, height=min(_ROWS, grid.height - top))
                write(Strip(top, _joined(items, grid.cut(rows), len(_BANDS))[0]))
    if missed:
        cause = f"{collection} has no clear scene of {aoi} in {name_some(missed)}."
        require(len(missed) < len(periods), f"{cause} Check --collection, or widen --dates.")
        progress.say(f"Warning: {cause}")


def _periods(text: str, every: str) -> Iterator[tuple[np.datetime64, np.datetime64]]:
    """Yields the first and last day of each period in `2019-06,2024-06`, or in `2018/2024` by that unit."""
    for part in text.replace(" ", "").split(","):
        try:
            first, last = np.datetime64(part.partition("/")[0]), np.datetime64(part.split("/", 1)[-1])
        except ValueError:
            first = last = np.datetime64("NaT")
        start, end, unit = first.astype("M8[D]"), (last + 1).astype("M8[D]"), f"M8[{every[0].upper()}]"
        is_sound = np.datetime64("1970") < start < end < np.datetime64("2100")
        require(is_sound, f"--dates has '{part}'. Give dates as in 2019-06,2024-06 or 2018/2024.")
        for each in np.unique(np.arange(start, end).astype(unit)):
            yield max(start, each.astype("M8[D]")), min(end, (each + 1).astype("M8[D]")) - 1


def _grid(box: Sequence[float], name: str) -> Grid:
    """Returns Sentinel-2's own pixels around a box of degrees, in its UTM zone."""
    west, south, east, north = box
    km = 111.2 * max(north - south, (east - west) % 360 * np.cos(np.radians(south + north) / 2))
    require(km <= _MOST_KM, f"{name} spans {km:,.0f} km, and the limit is {_MOST_KM}. Choose a part of it.")
    crs = rasterio.CRS.from_epsg((32601 if south > 0 else 32701) + int((west + 180) // 6 % 60))
    left, bottom, right, top = (round(edge / _METRES) for edge in transform_bounds("EPSG:4326", crs, *box))
    transform = Affine(_METRES, 0, (left - 1) * _METRES, 0, -_METRES, (top + 1) * _METRES)
    return Grid(top - bottom + 2, right - left + 2, crs, transform)


def _search(catalog: str, collection: str, box: Sequence[float], period: str) -> list[Item]:
    try:
        client = pystac_client.Client.open(catalog, timeout=60)
        found = client.search(collections=[collection], bbox=list(box), datetime=period)
        return sorted(map(_item, found.items_as_dicts()))
    except Exception as error:  # A reply may be anything, and the client has no one error for that.
        cause = f"{catalog} gave no scenes of Sentinel-2 L2A ({first_line(error)[:200]})."
        raise UserError(f"{cause} Check --catalog, --collection and the connection.") from None


def _item(record: dict) -> Item:
    """Finds each band's asset by its common name, or else by ESA's number."""
    assets = {key.lower(): its for key, its in record["assets"].items()}
    bands = [assets.get(name) or assets[number] for name, number in _BANDS.items()]
    units = [(its.get("raster:bands") or [{}])[0] for its in bands]
    scales, offsets = zip(*((its.get("scale", 1), its.get("offset", 0)) for its in units), strict=True)
    day, addresses = np.datetime64(record["properties"]["datetime"][:10]), [its["href"] for its in bands]
    return Item(day, Metadata(len(bands), "uint16", tuple(_BANDS), scales, offsets), addresses)


def _clearest(items: list[Item], grid: Grid, layer: polygons.Layer, summer: np.datetime64) -> list[Item]:
    """Returns the scenes of the day whose cloud masks show the most of the place, if any shows some."""
    step = max(grid[:2]) // 512 + 1
    coarse = Grid(grid[0] // step + 1, grid[1] // step + 1, grid.crs, grid.transform @ Affine.scale(step))
    inside = area_of_interest(layer, coarse, "A scene").inside(coarse.whole)
    days = [list(scenes) for _, scenes in itertools.groupby(items, lambda item: item[:2])]
    best, chosen = -1.0, []
    for cost, scenes in sorted((abs(its[0].day - summer).astype(int) * _COST_OF_A_DAY, its) for its in days):
        if 1 - cost > best:
            share = np.average(_joined(scenes, coarse, 1)[1], weights=inside if np.any(inside) else None)
            if share > _LEAST_CLEAR and share - cost > best:
                best, chosen = share - cost, scenes
    return chosen


def _joined(items: list[Item], grid: Grid, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the last `count` bands, from the first scene that is clear at a pixel, and where any is."""
    image, clear = np.zeros((count, *grid[:2]), np.uint16), np.zeros(grid[:2], bool)
    for item in items:
        bands = np.stack([_read(item.addresses[band], grid, is_mask=band == -1) for band in range(-count, 0)])
        np.copyto(image, bands, where=bands.all(0) & ~clear)
        clear |= bands.all(0) & ~quality.unclear("scl", bands[-1, ..., None])
    return image, clear


def _read(address: str, grid: Grid, is_mask: bool) -> np.ndarray:
    """Reads from the web alone: a catalogue may name no local file, and no bucket that takes credentials."""
    require(address.startswith(("http://", "https://")), f"{address} is not public. Try another --catalog.")
    resampling = Resampling.nearest if is_mask else Resampling.bilinear
    try:
        with (
            rasterio.Env(**_GDAL, CPL_VSIL_CURL_NON_CACHED="/vsicurl/"),
            rasterio.DatasetReader(f"/vsicurl/{address}", driver=["GTiff", "JP2OpenJPEG"]) as file,
            WarpedVRT(file, src_nodata=0, nodata=0, resampling=resampling, **grid.profile()) as warped,
        ):
            return warped.read(1, out_dtype=np.uint16)
    except rasterio.errors.RasterioError as error:
        raise UserError(f"Cannot read {address} ({first_line(error)}). Run this again to resume.") from None

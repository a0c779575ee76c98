"""Reads a file's grid from its own tags, or from the files beside it."""

import math
import os
import re
from pathlib import Path

import rasterio
from rasterio import Affine
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.errors import CRSError

from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.text import read_lines
from cdjax.runtime.errors import UserError


def sidecars(path: Path) -> list[Path]:
    """Returns the files beside an image that may change what is read from it."""
    named = [*_world_files(path), *_beside(path, ".prj", ".hdr", ".rpb")]
    named += Path(f"{path}.aux.xml"), Path(f"{path}.msk")
    return list(filter(os.path.exists, named))  # `Path.exists` raises where a name gets too long.


def _beside(path: Path, *suffixes: str) -> list[Path]:
    return [path.with_suffix(spelling) for suffix in suffixes for spelling in (suffix, suffix.upper())]


def _world_files(path: Path) -> list[Path]:
    suffix = path.suffix.lower()
    return _beside(path, f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w", ".wld") if suffix else []


def grid_beside(path: Path, height: int, width: int) -> Grid:
    """Returns the grid that a world file and a .prj give, where there are any. A damaged one is refused."""
    world = next(filter(os.path.exists, _world_files(path)), None)
    transform = world and _transform(world)
    return Grid(height, width, _crs_beside(path), transform) if transform else Grid(height, width)


def grid_of(path: Path, file: rasterio.DatasetReader) -> Grid:
    """Returns an open raster's grid. World files are read here, since GDAL ignores a damaged one."""
    if not file.transform.is_identity:
        return Grid(file.height, file.width, file.crs or _crs_beside(path), file.transform)
    if (beside := grid_beside(path, file.height, file.width)).transform:
        return beside._replace(crs=file.crs or beside.crs)
    points, crs = file.gcps
    if 0 < len(points) < 3:
        raise UserError(f"{path} has only {len(points)} ground control points. Give it three or more.")
    try:
        if points:
            return Grid.controlled(file.height, file.width, crs, tuple(points))
        if file.rpcs:
            return Grid.controlled(file.height, file.width, CRS.from_epsg(4326), file.rpcs)
    except (CPLE_BaseError, ValueError) as error:
        cause = f"The control points of {path} give no position ({error})."
        raise UserError(f"{cause} Georeference it anew.") from None
    return Grid(file.height, file.width, file.crs, file.transform)


def _transform(path: Path) -> Affine | None:
    """Reads a world file, which ends in the centre of the first pixel. One without a digit is ignored."""
    if not re.search(r"\d", text := " ".join(read_lines(path))):
        return None
    # Some writers use a typographic minus, or a decimal comma.
    words = [re.sub(r"^([-+]?\d+),(?!\d{3}$)", r"\1.", word) for word in text.replace("\u2212", "-").split()]
    try:
        a, d, b, e, x, y = numbers = list(map(float, words))
        if not all(map(math.isfinite, numbers)) or a * e == b * d:
            raise ValueError
    except ValueError:
        remedy = "Give six numbers such as 0.5, one on each line, or delete it."
        raise UserError(f"{path} is no world file. {remedy}", "damaged", path) from None
    return Affine(a, b, x, d, e, y) @ Affine.translation(-0.5, -0.5)


def _crs_beside(image: Path) -> CRS | None:
    path = next(filter(Path.exists, _beside(image, ".prj")), None)
    if not (path and (text := " ".join(read_lines(path)).strip())):
        return None
    try:  # `from_user_input` would follow a path or an address.
        crs = CRS.from_string(text) if re.fullmatch(r"EPSG:\d+", text) else CRS.from_wkt(text)
    except CRSError:
        remedy = "Export it again from your GIS, or delete it."
        raise UserError(f"{path} names no CRS that is known. {remedy}", "damaged", path) from None
    return CRS.from_epsg(code) if (code := crs.to_epsg(100)) else crs

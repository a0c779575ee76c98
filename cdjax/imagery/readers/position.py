"""A file's grid, from its own tags or from the files beside it."""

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
from cdjax.runtime.errors import UserError, require


def sidecars(path: Path) -> list[Path]:
    """The files beside an image that may change what is read from it."""
    return [
        each
        for each in (
            *_world_files(path),
            *_beside(path, ".prj"),
            *_beside(path, ".hdr"),
            *_beside(path, ".rpb"),
            Path(f"{path}.aux.xml"),
            Path(f"{path}.msk"),
        )
        if os.path.exists(each)  # noqa: PTH110  Path's own fails where a name gets too long.
    ]


def _beside(path: Path, suffix: str) -> list[Path]:
    return [path.with_suffix(suffix), path.with_suffix(suffix.upper())]


def _world_files(path: Path) -> list[Path]:
    suffix = path.suffix.lower()
    return [
        each
        for own in (f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld")
        if suffix
        for each in _beside(path, own)
    ]


def grid_beside(path: Path, height: int, width: int) -> Grid:
    """Returns the grid that a world file and a .prj give, where there are any. A damaged one is refused."""
    world = next(filter(os.path.exists, _world_files(path)), None)
    transform = world and _transform(world, read_lines(world))
    return Grid(height, width, _crs_beside(path), transform) if transform else Grid(height, width)


def grid_of(path: Path, file: rasterio.DatasetReader) -> Grid:
    """GDAL is told to leave world files to us, since it takes a damaged one for none."""
    if not file.transform.is_identity:
        return Grid(file.height, file.width, file.crs or _crs_beside(path), file.transform)
    if (beside := grid_beside(path, file.height, file.width)).transform:
        return beside._replace(crs=file.crs or beside.crs)
    points, crs = file.gcps
    try:
        if points:
            require(
                len(points) > 2,
                f"{path} has only {len(points)} ground control points. Give it three or more.",
            )
            return Grid.controlled(file.height, file.width, crs, tuple(points))
        if file.rpcs:
            return Grid.controlled(file.height, file.width, CRS.from_epsg(4326), file.rpcs)
    except (CPLE_BaseError, ValueError) as error:
        raise UserError(
            f"The control points of {path} give no position ({error}). Georeference it anew."
        ) from None
    return Grid(file.height, file.width, file.crs, file.transform)


def _transform(path: Path, lines: list[str]) -> Affine | None:
    """Its last two numbers are the centre of the first pixel. Without any number it is mere clutter."""
    if not re.search(r"\d", "".join(lines)):
        return None
    words = [word for line in lines for word in line.replace("\u2212", "-").split()]
    try:
        a, d, b, e, x, y = numbers = [
            float(re.sub(r"^([-+]?\d+),(?!\d{3}$)", r"\1.", word)) for word in words
        ]
        if not all(map(math.isfinite, numbers)) or a * e == b * d:
            raise ValueError
    except ValueError:
        remedy = "Give six numbers such as 0.5, one on each line, or delete it."
        raise UserError(f"{path} is no world file. {remedy}", "damaged", path) from None
    return Affine(a, b, x, d, e, y) @ Affine.translation(-0.5, -0.5)


def _crs_beside(path: Path) -> CRS | None:
    projection = next(filter(Path.exists, _beside(path, ".prj")), None)
    return _crs(projection, read_lines(projection)) if projection else None


def _crs(path: Path, lines: list[str]) -> CRS | None:
    if not (text := " ".join(lines).strip()):
        return None
    try:  # Not `from_user_input`, which would follow a path or an address.
        crs = CRS.from_string(text) if re.fullmatch(r"EPSG:\d+", text) else CRS.from_wkt(text)
    except CRSError:
        remedy = "Export it again from your GIS, or delete it."
        raise UserError(f"{path} names no CRS that is known. {remedy}", "damaged", path) from None
    return CRS.from_epsg(code) if (code := crs.to_epsg(100)) else crs

"""Reads and writes answers.geojson, which holds a user's answers about single places as points for a GIS."""

import contextlib
import functools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
import rasterio.warp
from rasterio.crs import CRS

from cdjax.imagery import CANNOT_TRANSFORM, Grid
from cdjax.runtime import UserError, first_line
from cdjax.runtime.files import require_version, write_text, writing

FILE, FORMAT_VERSION = "answers.geojson", 1
CHANGE, NO_CHANGE, UNSURE = "change", "no change", "unsure"
YES_WORDS, NO_WORDS = (CHANGE, "yes", "changed", "true", "1"), (NO_CHANGE, "no", "unchanged", "false")
_DEGREES = "EPSG:4326"
_MALFORMED = (KeyError, TypeError, ValueError, AttributeError, OverflowError, *CANNOT_TRANSFORM)

Feature = dict[str, Any]


class Answer(NamedTuple):
    pair: str
    row: int
    column: int
    answer: str
    """This is `CHANGE`, `NO_CHANGE`, `UNSURE`, or the name of a class."""
    action: int
    """The points of one brush stroke share a number. A point that was added in a GIS has 0."""
    session: str
    """The session tells apart two actions of one number, since a number is free again after an undo."""
    size: float | None = None
    """The user gave this width of what is sought. Later sessions and training keep the latest."""

    @property
    def stroke(self) -> tuple[int, str]:
        return self.action, self.session


def read_features(path: Path) -> list[Feature]:
    """Returns the file's features in degrees, with any columns that the user has added."""
    return _read(path)["features"]


def _read(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {"type": "FeatureCollection", "features": []}
    try:
        content = json.loads(path.read_bytes())
        features, named_crs = content["features"], content.pop("crs", None)
        crs = CRS.from_user_input(named_crs["properties"]["name"] if named_crs else _DEGREES)
        for each in features:
            each["properties"] = each.get("properties") or {}
            if each.get("geometry") and crs.to_string() not in (_DEGREES, "OGC:CRS84"):
                each["geometry"] = rasterio.warp.transform_geom(crs, _DEGREES, each["geometry"])
        versions = [int(each["properties"].get("format_version") or 1) for each in features]
    except _MALFORMED as error:
        cause = f"{path} is damaged ({first_line(error)})."
        raise UserError(f"{cause} Restore it, or move it away.", "damaged", path) from None
    require_version(path, max(versions, default=1), FORMAT_VERSION)
    if features and not any("answer" in each["properties"] for each in features):
        raise UserError(f"{path} lacks the column `answer`. Restore it, or move the file away.")
    return content


@contextlib.contextmanager
def editing(path: Path) -> Iterator[list[Feature]]:
    """Yields the features, and then saves them. All processes that edit one file take turns."""
    path = path.resolve()
    with writing(path), filelock.FileLock(path.with_name(f".{path.name}.lock"), mode=0o666):
        content = _read(path)
        content.pop("bbox", None)
        yield (features := content.pop("features"))
        lines = ",\n".join(json.dumps(each, ensure_ascii=False) for each in features)
        head = json.dumps(content | {"features": []}, ensure_ascii=False).removesuffix("]}")
        write_text(path, f"{head}\n{lines}\n]}}\n")


def to_features(answers: Sequence[Answer], grid: Grid, images: str) -> list[Feature]:
    """Turns one pair's answers into points, which have no geometry unless the pair is georeferenced."""
    points: list[Feature | None] = [None] * len(answers)
    if _is_on_earth(grid):
        ground = grid.to_ground(np.array([(each.column, each.row) for each in answers]) + 0.5)
        degrees = np.column_stack(rasterio.warp.transform(grid.crs, _DEGREES, *ground.T))
        points = [{"type": "Point", "coordinates": each} for each in degrees.round(10).tolist()]
    shared = {"images": images, "format_version": FORMAT_VERSION}
    return [
        {"type": "Feature", "properties": each._asdict() | shared, "geometry": point}
        for each, point in zip(answers, points, strict=True)
    ]


def pixel_by_geometry(feature: Feature, grid: Grid) -> tuple[int, int] | None:
    """Returns the row and column of a feature's point, if both it and the grid are georeferenced."""
    with contextlib.suppress(*_MALFORMED):
        ((x, y, *_),) = np.atleast_2d(feature["geometry"]["coordinates"]).astype(float).tolist()
        if _is_on_earth(grid):
            # Metres are left where a GIS saved the file in a CRS that GeoJSON cannot name.
            ground = _from_degrees(x, y, grid.crs) if abs(x) <= 360 and abs(y) <= 90 else [x, y]
            column, row = np.floor(grid.to_pixels(np.array([ground]))[0])
            return int(row), int(column)
    return None


def pixel(feature: Feature, grid: Grid) -> tuple[int, int] | None:
    """Returns a feature's row and column. Its geometry counts first, since a GIS moves only that."""
    if feature.get("geometry") and _is_on_earth(grid):
        return pixel_by_geometry(feature, grid)
    with contextlib.suppress(*_MALFORMED):
        return int(feature["properties"]["row"]), int(feature["properties"]["column"])
    return None


def text(feature: Feature, column: str) -> str:
    value = feature["properties"].get(column)
    return "" if value is None else str(value)


def stroke(feature: Feature) -> tuple[int, str]:
    """Returns a feature's `Answer.action` and `Answer.session`."""
    number = text(feature, "action").removesuffix(".0")
    return int(number) if number.isdecimal() else 0, text(feature, "session")


def size(feature: Feature) -> float | None:
    with contextlib.suppress(ValueError):
        return float(text(feature, "size")) or None
    return None


@functools.lru_cache(maxsize=64)
def _from_degrees(longitude: float, latitude: float, crs: CRS) -> list[float]:
    return np.ravel(rasterio.warp.transform(_DEGREES, crs, [longitude], [latitude])).tolist()


def _is_on_earth(grid: Grid) -> bool:
    return bool(grid.crs and (grid.crs.is_geographic or grid.crs.is_projected))

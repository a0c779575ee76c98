"""answers.geojson: what a user has said of single places, as points that a GIS opens."""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
import rasterio.warp

from cdjax.errors import UserError, first_line, require
from cdjax.files import cache_folder, require_version, write_text
from cdjax.imagery.readers.grid import CANNOT_TRANSFORM, Grid

FILE, FORMAT_VERSION = "answers.geojson", 1
CHANGE, NO_CHANGE, UNSURE = "change", "no change", "unsure"
_DEGREES = "EPSG:4326"

Feature = dict[str, Any]


class Answer(NamedTuple):
    pair: str
    row: int
    column: int
    answer: str
    """`CHANGE`, `NO_CHANGE`, `UNSURE`, or the name of a class."""
    action: int
    """The points of one brush stroke share a number."""


def read_features(path: Path) -> list[Feature]:
    """As they are in the file, so that columns which the user has added are written back."""
    if not path.exists():
        return []
    try:
        features = json.loads(path.read_bytes())["features"]
        versions = [int(each["properties"].get("format_version") or 1) for each in features]
        are_ours = all(each["properties"].keys() >= {"pair", "answer"} for each in features)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(
            f"{path} is damaged ({first_line(error)}). Restore it, or move it away.", "damaged", path
        ) from None
    require_version(path, max(versions, default=1), FORMAT_VERSION)
    require(are_ours, f"{path} lacks the column `pair` or `answer`. Restore it, or move the file away.")
    return features


@contextlib.contextmanager
def editing(path: Path) -> Iterator[list[Feature]]:
    """Yields the features, and then saves them. Two pages on one folder take turns."""
    lock = cache_folder() / "locks" / hashlib.sha256(bytes(path.resolve())).hexdigest()[:16]
    with filelock.FileLock(lock):
        features = read_features(path)
        yield features
        lines = ",\n".join(json.dumps(each, ensure_ascii=False) for each in features)
        write_text(path, f'{{"type": "FeatureCollection", "features": [\n{lines}\n]}}\n')


def to_features(answers: Sequence[Answer], grid: Grid) -> list[Feature]:
    """Of one pair. Where that has no place on Earth, the points have no geometry."""
    points: list[Feature | None] = [None] * len(answers)
    if _is_on_earth(grid):
        ground = grid.to_ground(np.array([(each.column, each.row) for each in answers]) + 0.5)
        degrees = np.column_stack(rasterio.warp.transform(grid.crs, _DEGREES, *ground.T))
        points = [{"type": "Point", "coordinates": each} for each in degrees.round(10).tolist()]
    return [
        {
            "type": "Feature",
            "properties": each._asdict() | {"format_version": FORMAT_VERSION},
            "geometry": point,
        }
        for each, point in zip(answers, points, strict=True)
    ]


def from_feature(feature: Feature, grid: Grid) -> Answer | None:
    """The geometry counts before `row` and `column`, since a GIS moves only that. None without a place."""
    columns = feature["properties"]
    with contextlib.suppress(KeyError, TypeError, ValueError, OverflowError, *CANNOT_TRANSFORM):
        if feature.get("geometry") and _is_on_earth(grid):
            longitude, latitude = np.ravel(feature["geometry"]["coordinates"])[:2]
            ground = rasterio.warp.transform(_DEGREES, grid.crs, [longitude], [latitude])
            column, row = np.floor(grid.to_pixels(np.column_stack(ground))[0])
        else:
            column, row = columns["column"], columns["row"]
        return Answer(
            str(columns["pair"]), int(row), int(column), str(columns["answer"] or ""), action(feature)
        )
    return None


def action(feature: Feature) -> int:
    """0 for a point that was added in a GIS."""
    text = str(feature["properties"].get("action")).removesuffix(".0")
    return int(text) if text.isdecimal() else 0


def _is_on_earth(grid: Grid) -> bool:
    return bool(grid.crs and (grid.crs.is_geographic or grid.crs.is_projected))

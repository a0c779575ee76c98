"""Reads LabelMe's and xBD's JSON files, whose shapes are in the pixels of the image."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from cdjax.imagery.readers.reprojection import made_valid
from cdjax.runtime.errors import UserError


class Drawing(NamedTuple):
    shapes: np.ndarray
    columns: dict[str, np.ndarray]
    size: tuple[int, int] | None
    """The shapes were drawn on an image of this height and width."""
    is_ignored: np.ndarray
    where: str = ""
    """This filter selects the shapes that are change, unless the user gives `data.where`."""


_XBD_DAMAGE = "subtype=minor-damage,major-damage,destroyed"
_XBD_GRADES = {"no-damage": 1, "minor-damage": 2, "major-damage": 3, "destroyed": 4}
"""xBD's own masks have these values."""
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, IndexError, shapely.errors.ShapelyError)


def read_drawing(path: Path) -> Drawing:
    try:
        content = json.loads(path.read_bytes())
        return _of_labelme(path, content) if "shapes" in content else _of_xbd(content)
    except UnicodeDecodeError:
        message = f"{path} is in a local code page. Open it in an editor, and save it as UTF-8."
    except (OSError, *_MALFORMED) as error:
        message = f"{path} is no drawing of LabelMe's ({error!r}). Save it again from LabelMe."
    raise UserError(message)


def _of_xbd(content: dict[str, Any]) -> Drawing:
    buildings, metadata = content["features"]["xy"], content["metadata"]
    subtypes = np.array([each["properties"]["subtype"] for each in buildings], object)
    shapes = np.array([shapely.from_wkt(each["wkt"]) for each in buildings], object)
    size = metadata["height"], metadata["width"]
    grades = np.array([_XBD_GRADES.get(subtype, 0) for subtype in subtypes], int)
    columns = {"subtype": subtypes, "damage": grades}
    return Drawing(shapes, columns, size, subtypes == "un-classified", _XBD_DAMAGE)


def _of_labelme(path: Path, content: dict[str, Any]) -> Drawing:
    # A shape is painted over the earlier ones, so `_background_` cuts a hole in them.
    drawn = np.array([_shape(path, each) for each in content["shapes"]], object)
    labels, shapes = np.array([str(each.get("label")) for each in content["shapes"]], object), drawn.copy()
    for earlier, later in shapely.STRtree(drawn).query(drawn).T:
        if earlier < later and labels[earlier] != labels[later]:
            shapes[earlier] = shapely.difference(*made_valid([shapes[earlier], drawn[later]]))
    size, kept = (content.get("imageHeight"), content.get("imageWidth")), labels != "_background_"
    drawn_on = (int(size[0]), int(size[1])) if size[0] and size[1] else None
    return Drawing(shapes[kept], {"label": labels[kept]}, drawn_on, labels[kept] == "__ignore__")


def _shape(path: Path, drawn: dict[str, Any]) -> shapely.Geometry:
    kind, points = drawn.get("shape_type") or "polygon", np.array(drawn["points"], float)
    if not np.isfinite(points).all():
        raise ValueError("a point is no number")
    if kind == "rectangle":
        return shapely.box(*points.min(0), *points.max(0))
    if kind == "circle":
        return shapely.Point(points[0]).buffer(math.dist(*points))
    if kind in ("polygon", "oriented_rectangle"):
        return shapely.Polygon(points)
    raise UserError(f"{path} holds a {kind}. Keep only polygons, rectangles and circles.")

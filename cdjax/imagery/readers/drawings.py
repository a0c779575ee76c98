"""LabelMe's and xBD's JSON files, whose shapes are in the pixels of the image."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from cdjax.runtime.errors import UserError, require


class Drawing(NamedTuple):
    shapes: np.ndarray
    columns: dict[str, np.ndarray]
    size: tuple[int, int] | None
    """The height and width of the image that it was made on."""
    is_ignored: np.ndarray
    where: str = ""
    """Which shapes are change, unless the user says."""


_XBD_DAMAGE = "subtype=minor-damage,major-damage,destroyed"
_XBD_GRADES = {"no-damage": 1, "minor-damage": 2, "major-damage": 3, "destroyed": 4}
"""As in its masks."""


def read_drawing(path: Path) -> Drawing:
    try:
        content = json.loads(path.read_bytes())
        return _of_labelme(path, content) if "shapes" in content else _of_xbd(content)
    except UnicodeDecodeError:
        raise UserError(
            f"{path} is in a local code page. Open it in an editor, and save it as UTF-8."
        ) from None
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        IndexError,
        shapely.errors.ShapelyError,
    ) as error:
        raise UserError(
            f"{path} is no drawing of LabelMe's ({error!r}). Save it again from LabelMe."
        ) from None


def _of_xbd(content: dict[str, Any]) -> Drawing:
    buildings, metadata = content["features"]["xy"], content["metadata"]
    subtypes = np.array([each["properties"]["subtype"] for each in buildings], object)
    shapes = np.array([shapely.from_wkt(each["wkt"]) for each in buildings], object)
    size = metadata["height"], metadata["width"]
    grades = np.array([_XBD_GRADES.get(subtype, 0) for subtype in subtypes], int)
    return Drawing(
        shapes, {"subtype": subtypes, "damage": grades}, size, subtypes == "un-classified", _XBD_DAMAGE
    )


def _of_labelme(path: Path, content: dict[str, Any]) -> Drawing:
    """A shape is painted over the earlier ones, so `_background_` cuts a hole in them."""
    drawn = np.array([_shape(path, each) for each in content["shapes"]], object)
    labels, shapes = np.array([str(each.get("label")) for each in content["shapes"]], object), drawn.copy()
    for earlier, later in shapely.STRtree(drawn).query(drawn).T:
        if earlier < later and labels[earlier] != labels[later]:
            pair = shapely.make_valid(
                [shapes[earlier], drawn[later]], method="structure", keep_collapsed=False
            )
            shapes[earlier] = shapely.difference(*pair)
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
    require(
        kind in ("polygon", "oriented_rectangle"),
        f"{path} holds a {kind}. Keep only polygons, rectangles and circles.",
    )
    return shapely.Polygon(points)
